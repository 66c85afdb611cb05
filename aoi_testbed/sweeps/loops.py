"""The loop over slots, and running it or any other kernel compiled."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from aoi_testbed.sweeps.compiler.translation import CHOOSE, GAVE_UP, OBSERVE
from aoi_testbed.sweeps.digest import modules_digest
from aoi_testbed.sweeps.jit import COMPILING, compiled, has_numba
from shared.kernel import KERNELS, Flags, Ints, Row, in_python, kernel
from shared.model.collisions import CollisionRule
from shared.model.slot import ModelState, SlotDraws, SlotResult, SlotRules, play_slot

ALL_PLAYED = -1


class Stretch(NamedTuple):
    """Consecutive slots with one μ. The draws and the results have a row per slot."""

    first_slot: int
    last_slot: int  # of the run
    draws: SlotDraws
    results: SlotResult
    unheard: Flags  # where a source chooses, but misses the slot
    chosen: Ints  # a ring with a row for this slot and each of `feedback_delay` to come


def ask(source: Any, task: int, t: int, value: int, acquired: bool, success: bool) -> int:
    """Has a policy choose or observe. Compiled, `source` is the address of its state."""
    if task == OBSERVE:
        source.observe(int(t), int(value), bool(acquired), bool(success))
        return 0
    channel: int = source.choose(int(t), int(value)) or 0
    if channel:
        source.reading(int(t))  # unused here, but it may draw from the policy's generator
    return channel


@kernel
def play_slots(
    collision_rule: CollisionRule, sources: Row, rules: SlotRules, state: ModelState, slots: Stretch
) -> int:
    """Returns the index of a compiled source that gave up, or ALL_PLAYED."""
    (states, lots, tiers), (channel, acquired, success, aoi) = slots.draws, slots.results
    chosen, delay = slots.chosen, len(slots.chosen) - 1
    now = slots.first_slot % len(chosen)
    for row in range(len(states)):
        t, ahead = slots.first_slot + row, now - 1 if now else delay
        for m in range(len(sources)):
            own, choice = t - rules.sleeps[m], 0
            if own > 0 and t + delay <= slots.last_slot:
                choice = ask(sources[m], CHOOSE, own + delay, state.told_ages[m], False, False)
                if choice == GAVE_UP:
                    return m
            chosen[ahead, m] = choice
            channel[row, m] = 0 if slots.unheard[row, m] else chosen[now, m]
        draws = SlotDraws(states[row], lots[row], tiers)
        result = SlotResult(channel[row], acquired[row], success[row], aoi[row])
        play_slot(collision_rule, rules, state, t, draws, result)
        for m in range(len(sources)):
            own, choice, won = t - rules.sleeps[m], channel[row, m], state.told_acquired[m]
            if choice and ask(sources[m], OBSERVE, own, choice, won, success[row, m]):
                return m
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

    def ask_compiled(source, task, t, value, acquired, success):  # type: ignore[no-untyped-def]
        return call_entry(source, task, t, value, acquired, success)

    overload(ask, jit_options=options, strict=False)(
        lambda source, task, t, value, acquired, success: ask_compiled
    )


_compiled: dict[object, Any] = {}


def _compile(function: Callable[..., Any], rule: Any, arguments: tuple[Any, ...]) -> Any:
    import numba

    _register_kernels()
    # numba notices edits to a cached function's own file only, but it keys the cache on what the
    # function closes over. Holding the digest makes an edit to any kernel recompile.
    digest = modules_digest(function.__module__, (rule or function).__module__)

    def call(arguments: Any) -> Any:
        assert len(digest)
        return function(*arguments)

    def call_with_rule(arguments: Any) -> Any:
        assert len(digest)
        return function(rule, *arguments)

    entry = call_with_rule if rule else call
    entry.__qualname__ = function.__name__ + (rule.__name__ if rule else "")  # a file of its own
    return compiled(entry, (numba.typeof(arguments),))


def run_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compiled, if numba is there. A kernel must always be given the same types.

    If the first argument is a kernel too, it is compiled in.
    """
    if not has_numba():
        return in_python(function, *arguments)
    rule, rest = (arguments[0], arguments[1:]) if callable(arguments[0]) else (None, arguments)
    with COMPILING:
        if (function, rule) not in _compiled:
            _compiled[function, rule] = _compile(function, rule, rest)
    return _compiled[function, rule](rest)
