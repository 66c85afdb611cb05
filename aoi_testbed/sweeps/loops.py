"""The loop over slots, and running it or any other kernel compiled."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from aoi_testbed.sweeps.compiler.translation import CHOOSE, GAVE_UP, OBSERVE
from aoi_testbed.sweeps.digest import own_digest
from aoi_testbed.sweeps.jit import COMPILING, compiled, has_numba
from monitor.metrics.slot_block import Flags, Ints
from shared.kernel import KERNELS, in_python, kernel
from shared.model.collisions import arbitrate
from shared.model.world import age_told, next_age

ALL_PLAYED = -1


class Rules(NamedTuple):
    all_lose: bool
    hides_collisions: bool
    last_slot: int
    sleeps: Ints


class Carried(NamedTuple):
    """From one block of slots to the next."""

    ages: Ints
    chosen: Ints  # a ring with a row for this slot and each of `feedback_delay` to come
    scratch: Ints


def ask(player: Any, task: int, t: int, value: int, acquired: bool, success: bool) -> int:
    """Has a policy choose or observe. Compiled, `player` is the address of its state."""
    if task == OBSERVE:
        player.observe(int(t), int(value), bool(acquired), bool(success))
        return 0
    channel: int = player.choose(int(t), int(value)) or 0
    if channel:
        player.reading(int(t))  # unused here, but it may draw from the policy's generator
    return channel


@kernel
def play_slots(
    players: Any,
    rules: Rules,
    carried: Carried,
    first_slot: int,
    draws: tuple[Any, Any, Ints, Flags],
    record: tuple[Ints, Flags, Flags, Ints],
) -> int:
    """Returns the index of a compiled player that gave up, or ALL_PLAYED."""
    (states, lots, tiers, unheard), (channel, acquired, success, aoi) = draws, record
    (ages, chosen, scratch), delay = carried, len(carried.chosen) - 1
    now = first_slot % len(chosen)
    for row in range(len(states)):
        t, ahead = first_slot + row, now - 1 if now else delay
        for i in range(len(ages)):
            own, choice = t - rules.sleeps[i], 0
            if own > 0 and t + delay <= rules.last_slot:
                choice = ask(players[i], CHOOSE, own + delay, age_told(ages[i], own), False, False)
                if choice == GAVE_UP:
                    return i
            aoi[row, i], chosen[ahead, i] = ages[i], choice
            channel[row, i] = 0 if unheard[row, i] else chosen[now, i]
        choices, won, delivered = channel[row], acquired[row], success[row]
        arbitrate(choices, states[row], lots[row], tiers, rules.all_lose, scratch, won, delivered)
        for i in range(len(ages)):
            ages[i] = next_age(ages[i], delivered[i])
            own, told = t - rules.sleeps[i], won[i] or rules.hides_collisions
            if choices[i] and ask(players[i], OBSERVE, own, choices[i], told, delivered[i]):
                return i
        now = now + 1 if now < delay else 0
    return ALL_PLAYED


@functools.cache
def _register_kernels() -> None:
    from numba.extending import overload, register_jitable

    from aoi_testbed.sweeps.compiler.internals import call_entry

    # Without reference counting, which kernels do not need, they run about twice as fast.
    options = {"_nrt": False, "error_model": "numpy", "forceinline": True}
    for function in KERNELS:
        register_jitable(**options)(function)

    def ask_compiled(player, task, t, value, acquired, success):  # type: ignore[no-untyped-def]
        return call_entry(player, task, t, value, acquired, success)

    overload(ask, jit_options=options, strict=False)(
        lambda player, task, t, value, acquired, success: ask_compiled
    )


_compiled: dict[Callable[..., Any], Any] = {}


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    import numba

    _register_kernels()
    # numba notices edits to a cached function's own file only, but it keys the cache on what the
    # function closes over. Holding the digest makes an edit to any kernel recompile.
    digest = own_digest()

    def call(arguments: Any) -> Any:
        assert len(digest)
        return function(*arguments)

    call.__qualname__ = function.__name__  # a file of its own in the cache
    return compiled(call, (numba.typeof(arguments),))


def run_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compiled, if numba is there. A kernel must always be given the same types."""
    if not has_numba():
        return in_python(function, *arguments)
    with COMPILING:
        if function not in _compiled:
            _compiled[function] = _compile(function, arguments)
    return _compiled[function](arguments)
