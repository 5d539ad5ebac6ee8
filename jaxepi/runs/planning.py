"""Settling every run's parameters, and making its job.

In rising order of precedence, values come from the model, a checkpoint or a posterior, `params`, `draws` and the
scenario. Each source overrides the ones before it, from the first time at which it sets a parameter.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from jaxepi import checks, dates, messages, storage
from jaxepi.arrays.kinds import Params
from jaxepi.arrays.random import Stream
from jaxepi.dates import Calendar
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.parameters import Changes, changes, dated, day_of
from jaxepi.engine.request import Request
from jaxepi.runs import draws as drawing
from jaxepi.runs import tables
from jaxepi.runs.draws import Draws
from jaxepi.runs.jobs import Jobs
from jaxepi.runs.lineage import PosteriorRuns
from jaxepi.runs.plan import Plan, SavedRuns
from jaxepi.runs.scenarios import Scenarios, read_scenarios
from jaxepi.runs.timing import check_order, check_past, check_timing


def make_plan(
    model: Blueprint,
    request: Request,
    *,
    replicates: int | None,
    seed: int | None,
    params: Params | None = None,
    scenarios: "Scenarios | None" = None,
    draws: "Draws | None" = None,
    start: SavedRuns | None = None,
    calendar: Calendar | None,
    given: PosteriorRuns | None = None,
) -> Plan:
    """The plan for `simulate`'s arguments."""
    defaults = dict(model.defaults)
    saved = start.plan if start else Plan(0, 1, defaults, defaults, {}, {"default": {}})
    if replicates is None:
        replicates = max(len(draws), 1) if isinstance(draws, pd.DataFrame) and not start else saved.replicates
    replicates = checks.whole_number("replicates", replicates, low=1)
    seed = saved.seed if seed is None else checks.seed(seed)
    if model.dated and calendar is None:
        raise ValueError(f"A process of {model.name!r} uses dates, so give the model or the run a start_date.")
    calendar = calendar and calendar.of(replicates)
    common = changes(model.checked, {} if params is None else params, "params", calendar)
    own = {name: {} for name in saved.scenarios} if scenarios is None else read_scenarios(model, scenarios, calendar)
    drawn = {} if draws is None else drawing.drawn(model, draws, replicates, seed)
    fixed = {name: timed[1] for name, timed in common.items() if 1 in timed}
    if both := fixed.keys() & drawn.keys():
        raise ValueError(f"params and draws both set {checks.listing(sorted(both))}. Remove it from one of them.")
    _check_used(model, request, common, drawn, own, calendar)

    # A parameter keeps its value from the checkpoint only if both models have the same default. A changed default is
    # taken as a request for the new value.
    carried = {name for name in defaults if np.array_equal(defaults[name], saved.defaults.get(name, np.nan))}
    carried -= {*fixed, *drawn}
    for name in sorted(carried & saved.draws.keys()):
        drawn[name] = drawing.checked(model, name, saved.draws[name])[np.arange(replicates) % saved.replicates]
    carried &= model.trace.read

    def kept(name: str, value: np.ndarray) -> np.ndarray:
        return dated(model.checked(name, value), day_of(value))

    base = {name: kept(name, saved.base[name]) if name in carried else it for name, it in defaults.items()}
    if given:
        if fitted := sorted(drawn.keys() & given.draws.keys()):
            raise ValueError(
                f"given supplies {checks.listing(fitted)}, from the fit. With given, leave out draws of "
                "those, and draw only parameters that were not fitted."
            )
        base |= {name: model.checked(name, value) for name, value in given.params.items()}
        drawn |= {name: values for name, values in given.draws.items() if name not in fixed}
    later = {name: rest for name, timed in common.items() if (rest := {t: it for t, it in timed.items() if t > 1})}
    timelines = {}
    for name, origin in zip(own, origins(saved, own), strict=True):
        new = _overlaid(later, own[name])
        check_past(name, _overlaid(common, own[name]), saved, origin, request.first, calendar)
        setting = _overlaid({parameter: {1: value} for parameter, value in fixed.items()}, new)
        _check_too_late(model, setting, saved.base | saved.periods(origin, 1)[0][1] if start else None)
        inherited = {
            parameter: {time: kept(parameter, value) for time, value in timed.items()}
            for parameter, timed in saved.scenarios[origin].items()
            if parameter in carried
        }
        check_order(name, [inherited, later, own[name]], calendar)
        timelines[name] = _overlaid(_from(inherited, request.first), _from(new, request.first))
    replay = given.replay if given else saved.replay and saved.replay.of(np.arange(replicates) % saved.replicates)
    wandering: list[str] = []
    if replay := replay and replay.walked_to(request.last, seed):
        wandering = sorted(replay.walks.keys() & (drawn.keys() if given else carried & set(saved.wandering)))
        drawn |= {name: replay.lineage.at(np.array([request.last])).paths[name][:, 0] for name in wandering}
    drawn = dict(sorted(drawn.items()))
    plan = Plan(seed, replicates, defaults, base | fixed, drawn, timelines, calendar, tuple(wandering), replay)
    check_timing(model, plan, request.first)
    return plan


def origins(saved: Plan, scenarios: Collection[str]) -> list[str]:
    """The saved scenario that each new one continues: the only one, or else the one of the same name."""
    if len(saved.scenarios) == 1:
        return list(saved.scenarios) * len(scenarios)
    for name in scenarios:
        if name not in saved.scenarios:
            raise ValueError(
                f"The checkpoint has several scenarios ({checks.listing(saved.scenarios)}), which continue under their "
                f"own names, and {name!r} is not one. To branch new ones, start from a run of a single scenario."
            )
    return list(scenarios)


class JobMaker:
    """Makes the jobs of any runs of a plan, so that those of all runs never have to be in memory."""

    def __init__(self, plan: Plan, last: int, start: SavedRuns | None = None) -> None:
        self._plan, self._last, self._start = plan, last, start
        self._scenarios = list(plan.scenarios.values())
        if start:
            positions = {name: position for position, name in enumerate(start.plan.scenarios)}
            self._origins = np.array([positions[origin] for origin in origins(start.plan, plan.scenarios)])

    def __call__(self, runs: range | np.ndarray) -> Jobs:
        plan, given = self._plan, self._plan.replay
        scenario, replicate = np.divmod(np.asarray(runs), plan.replicates)
        # Each change is a parameter, the runs that it is for, and their steps and values.
        timed = [
            (name, rows, np.maximum(self._own(time, replicate[rows]), 1), self._own(value, replicate[rows]))
            for position in np.unique(scenario)
            for rows in [slice(*np.searchsorted(scenario, [position, position + 1]))]
            for name, values in self._scenarios[position].items()
            for time, value in values.items()
        ]
        known = [[1], *([given.lineage.times, [given.until + 1]] if given else [])]
        times = np.unique(np.concatenate([*known, *(np.ravel(steps) for _, _, steps, _ in timed)]))
        times = times[times <= self._last]
        streams, lineage = None, given and given.lineage.of(replicate).at(times)
        params = {}
        for name, base in plan.base.items():
            values = plan.draws[name][replicate] if name in plan.draws else self._own(base, replicate)
            values = np.broadcast_to(values, (len(runs), *base.shape))[:, None]
            values = lineage.paths[name] if lineage and name in plan.wandering else values
            params[name] = np.broadcast_to(values, (len(runs), len(times), *base.shape))
        for name, rows, steps, value in timed:
            params[name] = params[name].astype(
                np.result_type(params[name], value), copy=not params[name].flags.writeable
            )
            value = np.broadcast_to(value, (rows.stop - rows.start, *plan.base[name].shape))[:, None]
            begun = (times >= np.reshape(steps, (-1, 1))).reshape(-1, len(times), *[1] * plan.base[name].ndim)
            params[name][rows] = np.where(begun, value, params[name][rows])
        if plan.calendar:
            params[dates.CLOCK] = np.broadcast_to(plan.calendar.clocks(replicate[:, None]), (len(runs), len(times), 4))
        if given and lineage:
            own = np.stack(Stream.of_replicates(plan.seed, replicate + 1), -1)[:, None]
            streams = np.where((times <= given.until)[:, None], lineage.streams(given.seed), own)
        state = None
        if self._start:
            each = self._start.plan.replicates
            saved = self._origins[scenario] * each + replicate % each
            state = {name: tables.take(table, saved) for name, table in self._start.state.items()}
        return Jobs(plan.seed, replicate + 1, np.broadcast_to(times, (len(runs), len(times))), params, state, streams)

    def _own(self, step: int | np.ndarray, replicate: np.ndarray) -> int | np.ndarray:
        """A step or a parameter's value. One given as a date is counted from each replicate's own start."""
        if (day := day_of(step)) is not None and self._plan.calendar:
            return self._plan.calendar.step_of(day, replicate).astype(np.asarray(step).dtype)
        return step


def _overlaid(earlier: Changes, later: Changes) -> Changes:
    """Merge two sets of changes. For each parameter, `later` overrides `earlier` from its own first time on."""
    merged = dict(earlier)
    for name, timed in later.items():
        merged[name] = {time: value for time, value in earlier.get(name, {}).items() if time < min(timed)} | timed
    return merged


def _from(timeline: Changes, first: int) -> Changes:
    """The changes for a run that starts at `first`. The last change up to that time is moved to time 1."""
    return {name: {time if time > first else 1: it for time, it in timed.items()} for name, timed in timeline.items()}


def _check_too_late(model: Blueprint, timeline: Changes, started_with: Mapping[str, np.ndarray] | None) -> None:
    """Refuse a change, after time 1, of a parameter that is read only then."""
    for name in timeline.keys() & model.trace.read_at_start:
        for time, value in timeline[name].items():
            if time > 1 or (started_with is not None and not np.array_equal(value, started_with.get(name, np.nan))):
                raise ValueError(
                    f"{name} is read only when a run starts, so changing it later, or from a checkpoint, would do "
                    "nothing. To act on it later, read it in one of the model's `processes`."
                )


def _check_used(
    model: Blueprint,
    request: Request,
    common: Changes,
    drawn: Mapping[str, np.ndarray],
    scenarios: Mapping[str, Changes],
    calendar: Calendar | None,
) -> None:
    """Refuse changes after the last step, and warn of values that every scenario overrides."""
    written = {"params": common}
    for scenario, timeline in scenarios.items():
        # A model's own scenarios can be run for fewer steps than they were written for.
        models = model.scenarios.get(scenario)
        if models is None or storage.plain(changes(model.checked, models, scenario, calendar)) != storage.plain(
            timeline
        ):
            written[f"scenario {scenario!r}"] = timeline
    for where, timeline in written.items():
        for name, timed in timeline.items():
            if max(timed) > request.last and not request.keep_state:
                raise ValueError(
                    f"In {where}: {name} changes at time {max(timed)}, after the last step, {request.last}. "
                    "Run more steps, or remove the change."
                )
    for name, time in ({name: min(timed) for name, timed in common.items()} | dict.fromkeys(drawn, 1)).items():
        if all(name in timeline and min(timeline[name]) <= time for timeline in scenarios.values()):
            source = "draws" if name in drawn else "params"
            messages.warn(f"{name} in {source} has no effect, because every scenario sets it.")
