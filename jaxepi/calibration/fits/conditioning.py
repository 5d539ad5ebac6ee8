"""Replaying a posterior's runs through the data, to continue them as forecasts, scenarios or checks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxepi import checks, dates, messages
from jaxepi.calibration.fits import errors, predictive
from jaxepi.calibration.observation.data import TargetData, restored_target
from jaxepi.calibration.observation.future import next_periods
from jaxepi.calibration.priors import START
from jaxepi.calibration.problem import ObservedModel, steps_needed
from jaxepi.calibration.samplers.filtering import Filter
from jaxepi.calibration.samplers.sample import Sample, resample
from jaxepi.calibration.simulator import ModelSimulator
from jaxepi.engine.engine import identity
from jaxepi.engine.model import Model, blueprint_of
from jaxepi.runs.lineage import PosteriorRuns, Replay, Walk
from jaxepi.storage import Manifest

_TRIED = 8  # runs that are replayed, to test whether a model reproduces them
_ISLANDS, _ON_AN_ISLAND = 100, 100  # the draws that get new runs if it does not, and the particles for each
_NOTABLE_ERROR = 0.1  # of a quantile, as a share of the width of the middle 90%


def stream_seed(record: Manifest) -> int:
    """The seed of a posterior's random streams. Earlier versions used that of the call."""
    return record["conditions"].get("stream_seed", record["seed"])


class Conditioned:
    """A posterior's sample, with runs that the given model can reproduce.

    Args:
        sample, record: the posterior's.
        model: the one that it was drawn with, or one that differs in ways that the data do not show.
        targets: its targets, if it was drawn in this process. The same model is then sure to give the same runs.
    """

    def __init__(self, sample: Sample, record: Manifest, model: Model, targets: Sequence[TargetData] | None) -> None:
        conditions, blueprint = record["conditions"], blueprint_of(model)
        self._model, self._seed, self._step_days = model, stream_seed(record), conditions["step_days"]
        self.targets = targets or [restored_target(each) for each in conditions["targets"]]
        self._walks = {name: Walk(*each) for name, each in conditions["walks"].items()}
        self._fixed = {name: np.asarray(value) for name, value in conditions["fixed"].items()}
        self.sample, rng = sample, np.random.default_rng(record["seed"])
        for name in (name for name, about in record["parameters"].items() if about["of_model"]):
            checks.require_known("parameter of the posterior:", name, blueprint.defaults)
        used = {**conditions["params"], **record["params"]}
        self._params = {name: x for name, x in used.items() if name in blueprint.trace.read}
        then = conditions.get("defaults", {name: x for name, x in used.items() if name not in record["params"]})
        self._edited = [
            name
            for name, now in blueprint.defaults.items()
            if name in blueprint.trace.read
            and not any(np.array_equal(now, x) for x in (then.get(name, now), used.get(name, np.nan)))
        ]
        if targets and identity(blueprint) == conditions["digest"]:
            return
        self.sample = sample = replace(sample, worlds=None)
        filtering = Filter(self.observed(self.targets, sample.time, _TRIED), rng)
        if not filtering.repeats(filtering.with_runs(sample.resampled(rng, _TRIED))):
            self.sample = self._found_again(rng)

    def given(self, replicates: int, seed: int) -> PosteriorRuns:
        """Some of the runs, drawn by weight. Which run a replicate gets does not depend on `replicates`."""
        sample = self.sample
        chances = np.random.default_rng([seed, 1]).random((replicates, 2))
        draws = np.searchsorted(sample.weight.cumsum(), chances[:, 0]).clip(max=len(sample) - 1)
        lineage = sample.lineage.of(draws * sample.replicates + (chances[:, 1] * sample.replicates).astype(int))
        values = {name: x[draws] for name, x in sample.values.items()}
        starts = values.pop(START, self._fixed.get(START))
        calendar = None if starts is None else dates.Calendar(np.atleast_1d(starts), self._step_days)
        for name in self._edited:
            effect = "but each run has its fitted value" if name in sample.values else "so it counts as if in params="
            messages.say(f"the model's {name} has changed since the fit, {effect}.")
        params = {name: x for name, x in self._params.items() if name not in self._edited}
        named, known = [x.sd for x in self._walks.values() if isinstance(x.sd, str)], {**self._fixed, **values}
        sizes = {name: np.broadcast_to(known[name], replicates) for name in named}
        replay = Replay(lineage, sample.time, sample.time, self._seed, self._walks, sizes)
        return PosteriorRuns(replay, params, values, calendar)

    def forecast(
        self, periods: int, replicates: int, seed: int, levels: Sequence[float] | None, fraction: float | None
    ) -> pd.DataFrame:
        """See `Posterior.forecast`."""
        targets = [later for target in self.targets if (later := next_periods(target, periods, fraction))]
        if not targets:
            raise ValueError("A forecast carries on a series, and every target here has one time or none.")
        if fraction is not None and len(targets) > 1:
            raise ValueError("fraction= is for a fit to one series, since each has its own. Leave it out.")
        self.require_unedited()
        rng, tables = np.random.default_rng([seed, 2]), []
        problem = self.observed([*targets, *self.targets], self._steps_for(targets), replicates)
        draws = rng.permutation(resample(rng, self.sample.weight, replicates))
        filtering = Filter(problem, rng)
        sample = filtering.advanced(filtering.with_runs(self.sample.of(draws)), problem.steps)
        values = problem.of_draws(sample.values)
        for each in problem.comparisons[: len(targets)]:
            expected = each.expected(each.curves(sample.series, sample.replicates), values)
            seen = each.observe(rng, expected, values)[:, 0]
            rows = each.rows.filter(["group", "date", "time"]).assign(target=each.target.name)
            if levels is None:
                rows = rows.iloc[np.tile(np.arange(len(rows)), replicates)]
                sims = np.arange(1, replicates + 1).repeat(len(each.rows))
                tables.append(rows.assign(sim=sims, expected=expected.ravel(), value=seen.ravel()))
            else:
                tables.append(_quantiles(rows, seen, errors.recent_groups(self.sample)[draws], levels))
        columns = ["target", "group", "date", "time", "sim", "quantile", "expected", "value", "error"]
        return pd.concat(tables, ignore_index=True).filter(columns)

    def check(self, held_out: Sequence[TargetData] | None, runs: int, seed: int) -> predictive.Check:
        """See `Posterior.check`."""
        self.require_unedited()
        rng = np.random.default_rng([seed, 3])
        drawn = replace(self.sample, worlds=None).resampled(rng, runs)
        if held_out is None:
            problem = self.observed(self.targets, drawn.time, runs)
            drawn = predictive.with_new_runs(problem, drawn.values, runs, rng)
            return predictive.checked("Posterior predictive check, with new epidemics", problem, drawn, rng)
        for target in held_out:
            self._require_new(target)
        problem = self.observed(held_out, self._steps_for(held_out), runs)
        filtering = Filter(problem, rng)
        drawn = filtering.advanced(filtering.with_runs(drawn), problem.steps)
        return predictive.checked("Check against data held out of the fit", problem, drawn, rng)

    def observed(self, targets: Sequence[TargetData], steps: int, sets: int) -> ObservedModel:
        """The fitted model under some targets, for about this many sets of runs."""
        runs = sets * self.sample.replicates
        simulator = ModelSimulator(self._model, self._params, seed=self._seed, budget=runs, together=runs)
        fixed = {
            name: simulator.parameters[name] for x in targets for name in x.parameters.keys() & simulator.parameters
        }
        fixed = {name: x for name, x in (fixed | self._fixed).items() if name not in self.sample.values}
        problem = ObservedModel(simulator, targets, fixed, self._walks, steps, self._step_days, self.sample.replicates)
        simulator.expect_stops(len(self.sample.lineage.times))
        return problem

    def require_unedited(self) -> None:
        """Refuse a model whose fixed parameters are not those of the fit."""
        if edited := [name for name in self._edited if name not in self.sample.values]:
            raise ValueError(
                f"The model's {checks.listing(edited)} has changed since the fit. Give the model that was fitted; or "
                "for what a change would do, use simulate(given=..., params=...)."
            )

    def _steps_for(self, targets: Sequence[TargetData]) -> int:
        earliest = float(np.min({**self._fixed, **self.sample.values}.get(START, np.nan)))
        timed = [target for target in targets if target.rows["last"].notna().any()]
        return max(steps_needed(timed, earliest, self._step_days, None, None), self.sample.time)

    def _require_new(self, target: TargetData) -> None:
        for name in target.parameters:
            checks.require_known("parameter", name, {**self._model.parameters, **self._fixed, **self.sample.values})
        if target.dated and START not in {**self._fixed, **self.sample.values}:
            raise ValueError(f"Target {target.name!r} has dates, but the fit had none. Give its steps.")
        for fitted in (each for each in self.targets if each.output == target.output):
            if len(fitted.rows.merge(target.rows, on=["group", "first", "last", "value"])):
                raise ValueError(
                    f"Target {target.name!r} has values that were fitted, so it is no fair test. Give only the values "
                    "that were held out."
                )

    def _found_again(self, rng: np.random.Generator) -> Sample:
        """New runs for some of the draws, each from a small filter (an island) with that draw's parameters."""
        why = "this model, version or processor does not repeat the posterior's runs"
        if not all(target.model for target in self.targets):
            raise ValueError(
                f"Here {why}, and a function of your own is not stored. Draw it again, with near= this one."
            )
        messages.say(f"{why}, so the filter finds new ones for its draws. If the model has changed, fit it again.")
        problem = self.observed(self.targets, self.sample.time, _ISLANDS * _ON_AN_ISLAND)
        assert isinstance(problem.simulator, ModelSimulator)
        most = problem.simulator.most_runs() // problem.replicates
        size = min(_ON_AN_ISLAND * (1 + 4 * bool(self._walks)), max(most // 4, 2))
        islands = max(min(_ISLANDS * _ON_AN_ISLAND, most) // size, 1)
        drawn = self.sample.of(resample(rng, self.sample.weight, islands).repeat(size))
        begun = Sample.begun(drawn.values, np.zeros(len(drawn)), problem.replicates)
        found = Filter(problem, rng).filtered(begun, islands=islands)
        each = found.log_weight.reshape(islands, size)
        log_weight = (each - np.logaddexp.reduce(each, 1)[:, None]).ravel()
        return replace(found, log_weight=log_weight, family=drawn.family).lean()


def _quantiles(rows: pd.DataFrame, seen: np.ndarray, group: np.ndarray, levels: Sequence[float]) -> pd.DataFrame:
    """A forecast's quantiles and their errors, from its (runs, rows) values."""
    weight = np.full(len(seen), 1 / len(seen))
    value, error = np.array([errors.quantiles(each, weight, group, levels) for each in seen.T]).swapaxes(0, 1)
    width = np.subtract(*np.quantile(seen, [0.95, 0.05], axis=0))
    share = np.divide(error.max(1), width, out=np.zeros(len(width)), where=width > 0).max()
    if share > _NOTABLE_ERROR:
        messages.say(
            f"a quantile of the forecast of {rows['target'].iloc[0]} has a Monte Carlo error of {share:.0%} of the "
            "width of its 90% interval. Give more replicates, or fit with more draws or particles."
        )
    rows = rows.iloc[np.arange(len(rows)).repeat(len(levels))]
    return rows.assign(quantile=np.tile(levels, len(value)), value=value.ravel(), error=error.ravel())
