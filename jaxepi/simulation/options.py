"""Checking `simulate`'s options, and turning them into a request for the engine."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi import bands, checks, dates, messages, storage
from jaxepi.calibration.fits.posterior import Posterior, conditioned_by
from jaxepi.dates import Calendar, Date, Time
from jaxepi.engine import checkpoints
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.histories import RECORDERS
from jaxepi.engine.model import Model
from jaxepi.engine.request import Request
from jaxepi.population import own_ids
from jaxepi.results.checkpoint import Checkpoint, contents
from jaxepi.results.results import Results
from jaxepi.runs.lineage import PosteriorRuns
from jaxepi.runs.summary import Summarise


def starting_point(model: Blueprint, start: object) -> Checkpoint | None:
    """The checkpoint that `start` stands for, if this model can continue from it."""
    if start is None:
        return None
    if isinstance(start, Results):
        start = start.checkpoint
    if not isinstance(start, Checkpoint):
        hint = "load(path)" if isinstance(start, str | os.PathLike) else "simulate(..., checkpoint=True)"
        raise TypeError(f"start must be a checkpoint or results that have one, from {hint}, not {start!r}.")
    saved, ours = storage.plain(contents(start)[0].structure), storage.plain(model.structure)
    for each in (saved, ours):  # Levels are restored by name, so their order may differ.
        each["attributes"] = {name: levels and sorted(levels, key=str) for name, levels in each["attributes"].items()}
    for key in ours | saved:
        if ours.get(key) != saved.get(key):
            raise ValueError(
                f"This model cannot continue from the checkpoint: its {key} are {ours.get(key)}, and the checkpoint's "
                f"are {saved.get(key)}. Give the stopped run everything that its continuations need."
            )
    ids = contents(start)[0].ids, own_ids(model.definition.population)
    if ids[0] is not None and ids[1] is not None and not ids[0].equals(ids[1]):
        raise ValueError(
            "This model cannot continue from the checkpoint: its people have other ids, or are in another order. "
            "Give it the population of the stopped run."
        )
    return start


def calendar_of(
    model: Blueprint, start_date: Date | None = None, step_days: float | None = None, inherited: Calendar | None = None
) -> Calendar | None:
    """The calendar of a run: as given, or else that of what it continues, or else the model's."""
    if inherited and (start_date is not None or step_days is not None):
        raise ValueError("These runs go on from ones that have their own dates. Leave out start_date and step_days.")
    start = model.start if start_date is None else dates.day_of(start_date, "start_date")
    if start is None and step_days is not None:
        raise ValueError("step_days has no effect without a start_date. Give one.")
    length = model.step_days if step_days is None else checks.positive("step_days", step_days)
    if not inherited and start is not None and start % 1 and length >= 1:
        messages.warn(f"Steps of a day or more begin at midnight, so this run starts on {dates.spelled(round(start))}.")
    return inherited or (None if start is None else Calendar(np.array([start]), length))


def step_from(time: object, calendar: Calendar | None) -> object:
    """The step of a date; anything else as it is."""
    if not dates.is_date(time):
        return time
    if calendar is None:
        raise ValueError(f"{time!r} is not a step. To give dates, give the model or the run a start_date.")
    return int(calendar.step_of(dates.day_of(time, "A time")))


def runs_given(
    posterior: Posterior,
    model: Model,
    start: Checkpoint | None,
    replicates: int | None,
    seed: int | None,
    draws: object,
) -> PosteriorRuns:
    """The runs of a posterior that `given` stands for."""
    if not isinstance(posterior, Posterior):
        raise TypeError(f"given takes the result of posterior or particle_filter, not {type(posterior).__name__}.")
    if start:
        raise ValueError("given supplies the start of each run, so leave out start.")
    seed = checks.seed(0 if seed is None else seed)
    rows = max(len(draws), 1) if isinstance(draws, pd.DataFrame) else 1
    replicates = checks.whole_number("replicates", rows if replicates is None else replicates, 1)
    return conditioned_by(posterior, model).given(replicates, seed)


class Wanted(NamedTuple):
    """The arguments of `simulate` that say what is kept, before they are checked."""

    steps: Time | None
    outputs: Any
    by: Any
    monitor: object
    histories: object
    people_at: Time | Iterable[Time] | None
    summary: Summarise | None
    checkpoint: bool
    keep: str


def make_request(model: Blueprint, wanted: Wanted, start: Checkpoint | None, calendar: Calendar | None) -> Request:
    """What each run is to keep. The engine checks the names in it against the model."""
    steps, outputs, by, monitor, histories, people_at, summary, checkpoint, keep = wanted
    checks.require_known("choice of keep", keep, ("replicates", "statistics"))
    if steps is None and model.steps is None:
        raise ValueError("This model has no number of steps of its own. Give steps=.")
    last = checks.whole_number("steps", model.steps if steps is None else step_from(steps, calendar), low=1)
    first = start.time + 1 if start else 1
    if last < first:
        raise ValueError(
            f"The checkpoint is at time {first - 1}, and steps={last} is the time at which to stop. "
            f"For {last} more steps, give steps={first - 1 + last}."
        )
    recorded = _names("histories", histories)
    for name in recorded:
        checks.require_known("history", name, RECORDERS)
    recorded += ("cases",) * ("transmissions" in recorded)
    if people_at is None:
        people_at = [last] if "people" in recorded else []
    times = people_at if isinstance(people_at, Iterable) and not isinstance(people_at, str) else [people_at]
    if calendar and calendar.staggered and any(map(dates.is_date, times := list(times))):
        raise ValueError(
            "These replicates start on different dates, so no one step is a date. Give people_at as steps."
        )
    times = sorted(
        {checks.whole_number("A time in people_at", step_from(time, calendar), first, last) for time in times}
    )
    if summary is not None and not callable(summary):
        raise TypeError("summary must be a function, such as lambda r: {'peak': r['i_num'].max()}.")
    if not isinstance(checkpoint, bool):
        raise TypeError(f"checkpoint is True or False, not {checkpoint!r}. Save it with results.checkpoint.save(path).")
    if checkpoint and model.definition.stop_when:
        raise ValueError(
            "A replicate that has ended cannot go on. For a checkpoint, run model.replace(stop_when=None)."
        )
    if outputs is not None and not (outputs := _names("outputs", outputs)):
        raise ValueError("outputs is empty. Name at least one, or leave it out to keep them all.")
    banded = by.items() if isinstance(by, Mapping) else ()
    splits: tuple[Any, ...] = _names("by", _hashable(by))
    crossed = tuple(x for x in splits if isinstance(x, tuple))
    if any(len(set(x)) < max(len(x), 2) for x in crossed) or any(
        isinstance(x, tuple) and y is not None for x, y in banded
    ):
        raise ValueError(
            'A cross-table takes two or more attributes, as in by=[("region", "variant")]. Give bands apart, as in '
            'by={"age": [0, 18, 65], ("age", "region"): None}.'
        )
    if keep == "statistics" and (recorded or times or checkpoint):
        raise ValueError(
            "Histories and checkpoints belong to single replicates, which keep='statistics' discards. "
            "Leave keep out, and give out= if they do not fit in memory."
        )
    request = Request(
        first=first,
        last=last,
        outputs=outputs,
        by=tuple(dict.fromkeys(name for each in splits for name in checks.names(each))),
        crossed=crossed,
        bands=tuple((name, bands.cuts(bands.of_option(x, f"by[{name!r}]"))) for name, x in banded if x is not None),
        monitor=_monitored(model, monitor),
        histories=tuple(name for name in RECORDERS if (bool(times) if name == "people" else name in recorded)),
        people_at=tuple(times),
        summary=summary,
        keep_state=checkpoint,
        new_layers=model.changed_layers(contents(start)[0].layer_digests) if start else (),
    )
    return (
        replace(request, saved_ties=checkpoints.to_be_built(contents(start)[1], model, request)) if start else request
    )


def _hashable(by: Any) -> object:
    """The splits in `by`, with each cross-table as a tuple."""
    several = isinstance(by, Iterable) and not isinstance(by, str)
    return [tuple(x) if isinstance(x, list) else x for x in by] if several else by


def _names(option: str, value: object) -> tuple[str, ...]:
    if value is not None and (isinstance(value, Mapping) or not isinstance(value, Iterable)):
        raise TypeError(f"{option} must be a name or a list of names, not {value!r}.")
    return tuple(dict.fromkeys(checks.names(value)))


def _monitored(model: Blueprint, monitor: object) -> tuple[tuple[str, str], ...]:
    if monitor is None:
        return ()
    if isinstance(monitor, str):
        monitor = dict.fromkeys(model.definition.layers, monitor)
    if not (isinstance(monitor, Mapping) and monitor and all(isinstance(it, str) for it in monitor.values())):
        raise TypeError("monitor must be a formula for all the model's layers, or a mapping from layers to formulas.")
    for layer in monitor:
        checks.require_known("layer", layer, model.definition.layers)
    return tuple(monitor.items())
