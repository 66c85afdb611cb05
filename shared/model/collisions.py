"""Who gets which channel in one slot."""

from typing import Any

from numpy.typing import NDArray

from shared.kernel import kernel

Row = list[Any] | NDArray[Any]


@kernel
def arbitrate(
    choices: Row,
    states: Row,
    lots: Row,
    tiers: Row,
    all_lose: bool,
    scratch: Row,
    acquired: Row,
    success: Row,
) -> None:
    """Fill `acquired` and `success` per source. Choices count from 1; 0 sends nothing.

    A channel's contenders queue by source number and its lot picks one, so arrival order plays no
    part. For states and tiers, see Chances. `scratch` holds an integer per channel.
    """
    for n in range(len(states)):
        scratch[n] = 0
    for choice in choices:
        if choice:
            scratch[choice - 1] += 1
    for n in range(len(states)):
        contenders = scratch[n]
        if contenders > 1:
            scratch[n] = 0 if all_lose else int(lots[n] * contenders) + 1
    # `scratch` now holds the winner's place in each queue.
    for source in range(len(choices)):
        n = choices[source] - 1
        won = False
        if n >= 0:
            won = scratch[n] == 1
            scratch[n] -= 1
        acquired[source] = won
        success[source] = won and states[n] > tiers[source][n]
