"""Telling the user where a run's steps cannot keep to the times that were given."""

from collections.abc import Iterator

import numpy as np

from jaxepi import checks, dates, messages
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.parameters import DatedStep, DatedValue
from jaxepi.runs.plan import Plan


def check_timing(model: Blueprint, plan: Plan, first: int) -> None:
    """Remark on dates within a step, and on events that come before processes do, in a run from step `first`."""
    uses = dict.fromkeys(model.survey.usage.events)
    for kind, time in uses:
        if kind in ("event", "recurring event") and first == 1:
            _check_event(plan, time, recurring=kind != "event")
    if (calendar := plan.calendar) is None or calendar.step_days <= 1:
        return
    timed = [x for changes in plan.scenarios.values() for each in changes.values() for x in (*each, *each.values())]
    given = [(x.day, False) for x in (*timed, *plan.base.values()) if isinstance(x, DatedStep | DatedValue)]
    given += [(dates.day_of(day, "it"), kind == "last date") for kind, day in uses if kind in ("date", "last date")]
    starts = calendar.first_days(np.arange(len(calendar.starts)))
    inside = {day for day, last in given if ((day + last - starts).clip(0) % calendar.step_days >= 1).any()}
    if inside:
        messages.say(
            f"a step lasts {calendar.step_days:g} days, so each of these dates stands for the whole step that holds "
            f"it: {checks.listing(map(dates.spelled, sorted(inside)))}."
        )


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
            if isinstance(value, DatedValue):
                days.append(value.day)
            else:
                yield from ((step, None) for step in (0, 1) if (np.round(value) == step).any())
    elif not days:
        yield round(float(time)), None
    if calendar := plan.calendar:
        for day in days:
            yield from ((step, day) for step in calendar.step_of(day, np.arange(len(calendar.starts))).clip(-1, 2))
