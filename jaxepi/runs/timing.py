"""Telling the user where a run's steps cannot keep to the times that were given."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxepi import checks, dates, messages
from jaxepi.dates import Calendar
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.parameters import Changes, day_of
from jaxepi.runs.plan import Plan


def check_timing(model: Blueprint, plan: Plan, first: int) -> None:
    """Remark on dates within a step, and on events that come before processes do, in a run from step `first`."""
    uses = dict.fromkeys(model.trace.usage.events)
    for kind, time in uses:
        if kind in ("event", "recurring event") and first == 1:
            _check_event(plan, time, recurring=kind != "event")
    if (calendar := plan.calendar) is None or calendar.step_days <= 1:
        return
    timed = [x for changes in plan.scenarios.values() for each in changes.values() for x in (*each, *each.values())]
    given = [(day, False) for day in map(day_of, (*timed, *plan.base.values())) if day is not None]
    given += [(dates.day_of(day, "it"), kind == "last date") for kind, day in uses if kind in ("date", "last date")]
    # A date is kept to if its step begins on that day, and a last date if the next step begins on the day after.
    steps = [(day, calendar.elapsed(day + last, calendar.each).clip(0)) for day, last in given]
    inside = {day for day, each in steps if (each % 1 >= dates.in_steps(1, calendar.step_days) - 1e-9).any()}
    if inside:
        messages.say(
            f"a step lasts {calendar.step_days:g} days, so each of these dates stands for the whole step that holds "
            f"it: {checks.listing(map(dates.spelled, sorted(inside)))}."
        )


def check_past(
    scenario: str, timeline: Changes, saved: Plan, origin: str, first: int, calendar: Calendar | None
) -> None:
    """Refuse a change that any replicate has passed at its checkpoint, unless the stopped run had that change."""
    for name, timed in timeline.items() if first > 1 else ():
        # The step 1 stands for the start of this run, but a date never does.
        if past := [x for x in timed if (x > 1 or day_of(x) is not None) and _own_steps(x, calendar).min() < first]:
            changed = saved.periods(origin, max(first - 1, past[-1]))[-1][1]
            in_force = changed.get(name, saved.draws.get(name, saved.base.get(name)))
            if in_force is None or not np.array_equal(in_force, timed[past[-1]]):
                when, reached, following = f"at time {past[-1]}", f"time {first - 1}", f"at time {first}"
                if calendar and (day := day_of(past[-1])) is not None:
                    resumed = calendar.days(first, calendar.each).max()
                    when, following = f"on {dates.spelled(day)}", f"on {dates.spelled(resumed)}"
                    reached = f"that date{' in some replicates' * calendar.staggered}"
                raise ValueError(
                    f"Scenario {scenario!r} changes {name} {when}, but the checkpoint has already run to {reached} "
                    f"without that change. Make it {following} or later."
                )


def check_order(scenario: str, timelines: Sequence[Changes], calendar: Calendar | None) -> None:
    """Refuse changes by step and by date that come in one order for some replicates, and in another for others."""
    for name in {name for timeline in timelines for name in timeline} if calendar and calendar.staggered else ():
        times = [time for timeline in timelines for time in timeline.get(name, ()) if time > 1]
        for step, date in ((x, y) for x in times for y in times if day_of(x) is None and day_of(y) is not None):
            if (own := _own_steps(date, calendar)).min() <= step <= own.max():
                raise ValueError(
                    f"Scenario {scenario!r} changes {name} at step {step} and on {dates.spelled(day_of(date) or 0)}, "
                    "and which comes first depends on a replicate's start. Give both as dates, or both as steps."
                )


def _own_steps(time: int, calendar: Calendar | None) -> np.ndarray:
    """The step that a time is for each start."""
    day = day_of(time)
    return calendar.step_of(day, calendar.each) if calendar and day is not None else np.array([time])


def _check_event(plan: Plan, time: str, *, recurring: bool) -> None:
    """`time` is a date, the name of a parameter, or a step, as text."""
    for step, day in dict.fromkeys(_steps(plan, time)):
        what = f"An event at {time}" + ("" if day is None or time not in plan.base else f" ({dates.spelled(day)})")
        if recurring and step < 0 and day is not None and time in plan.base:
            raise ValueError(
                f"{what} begins before the run, and a parameter that is a negative step switches an event off. Give "
                "the date of its first time within the run, or give the event itself the date."
            )
        if step == 1:
            outcome = "its first time is left out" if recurring else "it happens in step 2"
            messages.warn(
                f"{what} falls in step 1, and processes run from step 2, so {outcome}. Start a step earlier, or for "
                "step 1 put the process itself in `initial`."
            )
        elif step < 1 and not recurring and (day is not None or step == 0):
            messages.warn(f"{what} comes before the run, and so never happens. Start earlier, or leave it out.")


def _steps(plan: Plan, time: str) -> Iterator[tuple[int, float | None]]:
    """The steps that a time stands for in a plan's runs, each with its day if it was given as a date."""
    days = [dates.day_of(time, "it")] if dates.looks_like_date(time) else []
    if time in plan.base:
        changed = [x for changes in plan.scenarios.values() for x in changes.get(time, {}).values()]
        for value in (plan.draws.get(time, plan.base[time]), *changed):
            if (day := day_of(value)) is not None:
                days.append(day)
            else:
                yield from ((step, None) for step in (0, 1) if (np.round(value) == step).any())
    elif not days:
        if float(time) % 1:
            messages.warn(f"An event at {time} happens in step {round(float(time))}, since steps are whole.")
        yield round(float(time)), None
    if calendar := plan.calendar:
        for day in days:
            yield from ((step, day) for step in calendar.step_of(day, calendar.each).clip(-1, 2))
