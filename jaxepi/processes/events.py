"""Processes and values that follow a schedule."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxepi import dates
from jaxepi.arrays.kinds import Numbers
from jaxepi.processes import values
from jaxepi.processes.state import Process, State, context_of
from jaxepi.processes.values import Value


def event(
    process: Process, at: Value | Iterable[Value], *, every: Value | None = None, until: Value | None = None
) -> Process:
    """A process that has effect only at some steps, such as an importation or a campaign.

    Times are rounded to whole steps. One that is a parameter can be moved by a scenario, or switched off with -1.
    A date or a parameter that falls in step 1 takes effect in step 2, when processes begin, unless the event recurs.

    Args:
        process: any process but `resimulate`. If several of its times fall in one step, it must have an argument
            `occurrences`, as `first_cases` does, which is given their number.
        at: the step or date, or several.
        every: repeats it after each of those, at this many steps apart.
        until: the last step or date at which it may happen.

    Examples:
        >>> imports = je.event(je.first_cases("i", count=5), at=2, every=2)
        >>> model = je.Model(je.Population(size=50), states=["s", "i"], processes=[imports])
        >>> je.simulate(model, steps=5)["i_num"].ravel().tolist()
        [0, 5, 5, 10, 10]
    """
    if not callable(process) or isinstance(at, Mapping):
        raise TypeError('event takes a process and its steps, as in event(first_cases("i", count=5), at=[30, 60]).')
    times = list(at) if isinstance(at, Iterable) and not isinstance(at, str) else [at]
    if not times:
        raise ValueError("`at` names no step.")
    takes_number = "occurrences" in inspect.signature(process).parameters

    def happen(sim: State) -> State:
        ctx = context_of(sim)
        if ctx.starting:
            raise ValueError("An event belongs in `processes`. For time 1, put the process itself in `initial`.")
        if every is None and any(isinstance(time, numbers.Real) and float(time) < 1.5 for time in times):
            raise ValueError("Processes run from time 2. For time 1, put the process itself in `initial`.")
        # A run checks these times against its calendar and its parameters.
        kind = "event" if every is None else "recurring event"
        ctx.usage.events.extend((kind, str(x)) for x in times if dates.is_date(x) or isinstance(x, numbers.Real))
        hits, late = _due(sim, times, every)
        if until is not None:
            going = sim.time <= values.scalar(_last_step(sim, until), "`until`")
            hits, late = hits * going, late * going
        due = ctx.acting(hits + late > 0)
        during_event = replace(ctx.calling(due=due, in_event=True), faults=ctx.faults.when(due))
        if not takes_number and sum(jnp.size(values.resolve(sim, x)) for x in times) > 1:
            during_event.refuse(
                "several of the event's times fall in one step, and its process runs once in a step. Give it one "
                "time a step, or give the process an argument `occurrences`, for their number.",
                hits > 1,
            )
        after = process(State(during_event), **({"occurrences": hits + late} if takes_number else {}))
        return (
            State(replace(context_of(after).calling(due=ctx.call.due, in_event=ctx.call.in_event), faults=ctx.faults))
            if isinstance(after, State)
            else after
        )

    name = getattr(getattr(process, "func", process), "__name__", "<lambda>")
    happen.__name__ = name if name == "<lambda>" else f"event {name}"
    return happen


def during(start: Value, end: Value, value: Value, otherwise: Value = 1.0) -> Callable[[State], jax.Array]:
    """A value for a built-in process: `value` from step or date `start` to `end`, both included; else `otherwise`.

    With dates, that is every step that holds any of those days.

    Examples:
        >>> closure = je.during("2026-01-19", "2026-02-01", 0.2)
        >>> infect = je.transmission("s", "i", infectious="i", inf_prob=0.1, contact_prob={"school": closure})
    """

    def windowed(sim: State) -> jax.Array:
        inside = (sim.time >= values.resolve(sim, start)) & (sim.time <= _last_step(sim, end))
        return jnp.where(inside, values.resolve(sim, value), values.resolve(sim, otherwise))

    return windowed


def _due(sim: State, times: list[Value], every: Value | None) -> tuple[jax.Array, jax.Array]:
    """How many of an event's times fall in this step, and how many of step 1 are made up for in it."""
    steps = [jnp.round(jnp.ravel(values.resolve(sim, time))) for time in times]
    # A negative number switches an event off. A date before the run has a negative step too, and does not.
    on = jnp.concatenate([(x >= 0) | dates.looks_like_date(time) for x, time in zip(steps, times, strict=True)])
    since = sim.time - jnp.concatenate(steps)
    if every is None:
        return (on & (since == 0)).sum(), ((since == 1) & (sim.time == 2)).sum()
    gap = values.within(context_of(sim), values.scalar(values.resolve(sim, every), "`every`"), 1, math.inf, "`every`")
    since -= jnp.round(jnp.maximum(jnp.round(since / gap), 0) * gap)
    return (on & (since == 0)).sum(), jnp.int32(0)


def _last_step(sim: State, time: Value) -> Numbers:
    """The step at which a stretch of time ends."""
    return (
        values.step_of(context_of(sim), time, "last date") if dates.looks_like_date(time) else values.resolve(sim, time)
    )
