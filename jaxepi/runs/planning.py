"""Settling every run's parameters, and making its job.

In rising order of precedence, values come from the model, a checkpoint, `params`, `draws` and the scenario. From the
first time at which one of these sets a parameter, it replaces all that the earlier ones say about it.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks, storage
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.parameters import Changes, changes
from jaxepi.engine.request import Request
from jaxepi.runs import draws as drawing
from jaxepi.runs import tables
from jaxepi.runs.jobs import Jobs
from jaxepi.runs.plan import Origin, Plan
from jaxepi.runs.scenarios import read_scenarios


def make_plan(
    model: Blueprint,
    request: Request,
    *,
    replicates: int | None,
    seed: int | None,
    params: Any,
    scenarios: Any,
    draws: Any,
    start: Origin | None,
) -> Plan:
    """The plan for `simulate`'s arguments."""
    defaults = dict(model.defaults)
    saved = start.plan if start else Plan(0, 1, defaults, defaults, {}, {"default": {}})
    if replicates is None:
        replicates = max(len(draws), 1) if isinstance(draws, pd.DataFrame) and not start else saved.replicates
    replicates = checks.whole_number("replicates", replicates, low=1)
    seed = saved.seed if seed is None else checks.whole_number("seed", seed, high=2**63 - 1)
    common = changes(model.checked, {} if params is None else params, "params")
    own = {name: {} for name in saved.scenarios} if scenarios is None else read_scenarios(model, scenarios)
    drawn = {} if draws is None else drawing.drawn(model, draws, replicates, seed)
    fixed = {name: timed[1] for name, timed in common.items() if 1 in timed}
    if both := fixed.keys() & drawn.keys():
        raise ValueError(f"params and draws both set {checks.listing(sorted(both))}. Remove it from one of them.")
    _check_used(model, request, common, drawn, own)

    # A model whose own value differs from that of the model which was stopped is asking for the new one.
    carried = {name for name in defaults if np.array_equal(defaults[name], saved.defaults.get(name, np.nan))}
    carried = (carried - {*fixed, *drawn}) & model.survey.read
    base = {name: model.checked(name, saved.base[name]) if name in carried else it for name, it in defaults.items()}
    for name in sorted(carried & saved.draws.keys()):
        drawn[name] = drawing.checked(model, name, saved.draws[name])[np.arange(replicates) % saved.replicates]
    later = {name: rest for name, timed in common.items() if (rest := {t: it for t, it in timed.items() if t > 1})}
    timelines = {}
    for name, origin in zip(own, origins(saved, own), strict=True):
        new = _overlaid(later, own[name])
        _check_past(name, new, saved, origin, request.first)
        setting = _overlaid({parameter: {1: value} for parameter, value in fixed.items()}, new)
        _check_too_late(model, setting, saved.base | saved.periods(origin, 1)[0][1] if start else None)
        inherited = {
            parameter: {time: model.checked(parameter, value) for time, value in timed.items()}
            for parameter, timed in saved.scenarios[origin].items()
            if parameter in carried
        }
        timelines[name] = _overlaid(_from(inherited, request.first), _from(new, request.first))
    return Plan(seed, replicates, defaults, base | fixed, dict(sorted(drawn.items())), timelines)


def origins(saved: Plan, scenarios: Mapping[str, Any]) -> list[str]:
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

    def __init__(self, plan: Plan, last: int, start: Origin | None) -> None:
        self._plan, self._start = plan, start
        periods = [plan.periods(scenario, last) for scenario in plan.scenarios]
        most = max(map(len, periods))
        periods = [its + its[-1:] * (most - len(its)) for its in periods]
        self._at = np.array([[time for time, _ in its] for its in periods], np.int32)
        self._values, self._changed = {}, {}
        for name, base in plan.base.items():
            self._changed[name] = np.array([[name in changed for _, changed in its] for its in periods])
            if self._changed[name].any():
                self._values[name] = np.array([[changed.get(name, base) for _, changed in its] for its in periods])
        if start:
            saved = start.plan
            positions = {name: position for position, name in enumerate(saved.scenarios)}
            self._origins = np.array([positions[origin] for origin in origins(saved, plan.scenarios)])

    def __call__(self, runs: range) -> Jobs:
        plan = self._plan
        scenario, replicate = np.divmod(np.arange(runs.start, runs.stop), plan.replicates)
        at = self._at[scenario]
        params = {}
        for name, base in plan.base.items():
            values = plan.draws[name][replicate, None] if name in plan.draws else base
            if name in self._values:
                changed = self._changed[name][scenario].reshape(at.shape + (1,) * base.ndim)
                values = np.where(changed, self._values[name][scenario], values)
            params[name] = np.broadcast_to(values, at.shape + base.shape)
        state = None
        if self._start:
            each = self._start.plan.replicates
            saved = self._origins[scenario] * each + replicate % each
            state = {name: tables.take(table, saved) for name, table in self._start.state.items()}
        return Jobs(plan.seed, replicate + 1, at, params, state)


def _overlaid(earlier: Changes, later: Changes) -> Changes:
    merged = dict(earlier)
    for name, timed in later.items():
        merged[name] = {time: value for time, value in earlier.get(name, {}).items() if time < min(timed)} | timed
    return merged


def _from(timeline: Changes, first: int) -> Changes:
    """Changes as a run from `first` sees them: the latest up to then is there from the start."""
    return {name: {time if time > first else 1: it for time, it in timed.items()} for name, timed in timeline.items()}


def _check_past(scenario: str, timeline: Changes, saved: Plan, origin: str, first: int) -> None:
    """Refuse a change dated before the checkpoint, unless the stopped run had made it."""
    for name, timed in timeline.items():
        if past := [time for time in timed if 1 < time < first]:
            in_force = saved.periods(origin, first - 1)[-1][1].get(name, saved.draws.get(name, saved.base.get(name)))
            if in_force is None or not np.array_equal(in_force, timed[past[-1]]):
                raise ValueError(
                    f"Scenario {scenario!r} changes {name} at time {past[-1]}, but the checkpoint has already run to "
                    f"time {first - 1} without that change. Make it at time {first} or later."
                )


def _check_too_late(model: Blueprint, timeline: Changes, started_with: Mapping[str, Any] | None) -> None:
    """Refuse a change, after time 1, of a parameter that is read only then."""
    for name in timeline.keys() & model.survey.read_at_start:
        for time, value in timeline[name].items():
            if time > 1 or (started_with is not None and not np.array_equal(value, started_with.get(name, np.nan))):
                raise ValueError(
                    f"{name} is read only when a run starts, so changing it later, or from a checkpoint, would do "
                    "nothing. To act on it later, read it in one of the model's `processes`."
                )


def _check_used(
    model: Blueprint, request: Request, common: Changes, drawn: Mapping[str, Any], scenarios: Mapping[str, Changes]
) -> None:
    """Object to values that no run would use."""
    written = {"params": common}
    for scenario, timeline in scenarios.items():
        # A model's own scenarios can be run for fewer steps than they were written for.
        models = changes(model.checked, model.scenarios[scenario], scenario) if scenario in model.scenarios else None
        if models is None or storage.plain(models) != storage.plain(timeline):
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
            warnings.warn(f"{name} in {source} has no effect, because every scenario sets it.", stacklevel=5)
