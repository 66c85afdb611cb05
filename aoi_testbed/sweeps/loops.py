"""A sweep's loop over slots, and `run_kernel`, which runs it or another kernel compiled."""

from collections.abc import Callable
from typing import Any, NamedTuple

from aoi_testbed.sweeps import compiler
from aoi_testbed.sweeps.compiler import CHOOSE, COMPILING, GAVE_UP, OBSERVE, call_policy
from shared.kernel import Flags, Ints, Row, in_python, kernel
from shared.model.collisions import CollisionRule, SlotRules
from shared.model.slot import ModelState, Reception, SlotDraws, SlotResult, play_slot

ALL_PLAYED = -1

_compiled: dict[object, Any] = {}


class SlotSpan(NamedTuple):
    """Consecutive slots with one μ. The draws and the results have a row per slot."""

    first_slot: int
    last_slot: int  # of the run
    draws: SlotDraws
    results: SlotResult
    unheard: Flags  # where a source chooses, but misses the slot
    chosen: Ints  # a ring buffer with a row for this slot and each of `feedback_delay` to come


@kernel
def play_slots(
    collision_rule: CollisionRule,
    medium: Reception | None,
    sources: Row,
    rules: SlotRules,
    state: ModelState,
    span: SlotSpan,
) -> int:
    """Returns the index of a compiled source that gave up, or ALL_PLAYED."""
    (states, lots, tiers), (channel, acquired, success, aoi) = span.draws, span.results
    chosen, delay = span.chosen, len(span.chosen) - 1
    now = span.first_slot % len(chosen)
    for row in range(len(states)):
        t, ahead = span.first_slot + row, now - 1 if now else delay
        for m in range(len(sources)):
            own, choice = t - rules.sleeps[m], 0
            if own > 0 and t + delay <= span.last_slot:
                age = state.told_ages[m]
                choice = call_policy(sources[m], CHOOSE, own + delay, age, False, False)
                if choice == GAVE_UP:
                    return m
            chosen[ahead, m] = choice
            channel[row, m] = 0 if span.unheard[row, m] else chosen[now, m]
        draws = SlotDraws(states[row], lots[row], tiers)
        result = SlotResult(channel[row], acquired[row], success[row], aoi[row])
        play_slot(collision_rule, medium, rules, state, t, draws, result)
        for m in range(len(sources)):
            own, choice, won = t - rules.sleeps[m], channel[row, m], state.told_acquired[m]
            if choice and call_policy(sources[m], OBSERVE, own, choice, won, success[row, m]):
                return m
        now = now + 1 if now < delay else 0
    return ALL_PLAYED


def run_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Runs a kernel, compiled if numba can be used. A kernel always takes the same types.

    If the first argument is a kernel too, it is compiled in.
    """
    if compiler.why_not_compiled():
        return in_python(function, *arguments)
    rule, rest = (arguments[0], arguments[1:]) if callable(arguments[0]) else (None, arguments)
    with COMPILING:
        if (function, rule) not in _compiled:
            _compiled[function, rule] = compiler.compile_kernel(function, rule, rest)
    return _compiled[function, rule](rest)
