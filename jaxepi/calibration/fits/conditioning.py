"""Replaying a posterior's runs through the data, to continue them as forecasts or scenarios."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks, dates, messages
from jaxepi.calibration.observation.targets import Evidence, next_periods, restored_evidence
from jaxepi.calibration.priors import START, Walk
from jaxepi.calibration.problem import Observed
from jaxepi.calibration.samplers.filtering import Filter, earliest_start, stops_of
from jaxepi.calibration.samplers.importance import resample
from jaxepi.calibration.samplers.sample import Sample
from jaxepi.calibration.simulator import ModelSimulator
from jaxepi.engine.model import Model, blueprint_of
from jaxepi.runs.lineage import Given
from jaxepi.runs.swarm import most_runs

_TRIED = 8  # runs that are replayed, to test whether a model reproduces them
_ISLANDS, _ON_AN_ISLAND = 100, 100  # the draws that get new runs if it does not, and the particles for each


class Conditioned:
    """A posterior's sample, with runs that the given model can reproduce.

    Args:
        sample, record: the posterior's.
        model: the one that it was drawn with, or one that differs in ways that the data do not show.
        trusted: whether it was drawn in this process, so that the same model is sure to give the same runs.
    """

    def __init__(self, sample: Sample, record: Mapping[str, Any], model: Model, *, trusted: bool) -> None:
        self._record, self._model, self._conditions = record, model, record["conditions"]
        self._targets = [restored_evidence(each) for each in self._conditions["targets"]]
        self._walks = {name: Walk(*each) for name, each in self._conditions["walks"].items()}
        self._fixed = {name: np.asarray(value) for name, value in self._conditions["fixed"].items()}
        self._sample, rng = sample, np.random.default_rng(record["seed"])
        blueprint = blueprint_of(model)
        for name in (name for name, about in record["parameters"].items() if about["of_model"]):
            checks.require_known("parameter of the posterior:", name, blueprint.defaults)
        self._params = {**self._conditions["params"], **record["params"]}
        self._params = {name: x for name, x in self._params.items() if name in blueprint.survey.read}
        if trusted and blueprint.digest == self._conditions["digest"]:
            return
        self._sample = sample = replace(sample, worlds=None, series={})
        filtering = self._filter(self._targets, sample.time, _TRIED, rng)
        if not filtering.repeats(filtering.with_runs(sample.of(resample(rng, sample.weight, _TRIED)))):
            self._sample = self._found_again(rng)

    def given(self, replicates: int, seed: int) -> Given:
        """Some of the runs, drawn by weight. Which run a replicate gets does not depend on `replicates`."""
        sample = self._sample
        chances = np.random.default_rng([seed, 1]).random((replicates, 2))
        draws = np.searchsorted(sample.weight.cumsum(), chances[:, 0]).clip(max=len(sample) - 1)
        lineage = sample.lineage.of(draws * sample.replicates + (chances[:, 1] * sample.replicates).astype(int))
        values = {name: x[draws] for name, x in sample.values.items()}
        starts = values.pop(START, self._fixed.get(START))
        calendar = None if starts is None else dates.Calendar(np.atleast_1d(starts), self._conditions["step_days"])
        return Given(lineage, sample.time, self._record["seed"], self._params, values, calendar)

    def wandering_on(self, given: Given, last: int, seed: int) -> Given:
        """The same runs, with their random walks extended to step `last`. Their draws are the values at that step."""
        later = np.arange(given.until + 1, last + 1)
        later = later[np.any([later < 0, *(walk.moves_at(later) for walk in self._walks.values())], 0)]
        lineage, values = given.lineage.at(np.append(given.lineage.times, later)), {**self._fixed, **given.draws}
        for place, (name, walk) in enumerate(self._walks.items()):
            path = lineage.paths[name]
            for stage, time in enumerate(later.tolist(), len(given.lineage.times)):
                normals = np.random.default_rng([seed, place, time]).standard_normal(len(path))
                path[:, stage] = (
                    walk.moved(path[:, stage - 1], normals, values) if walk.moves_at(time) else path[:, stage - 1]
                )
        final = {name: path[:, 0] for name, path in lineage.at(np.array([last])).paths.items()}
        return replace(given, lineage=lineage, draws={**given.draws, **final})

    def forecast(self, periods: int, replicates: int, seed: int) -> pd.DataFrame:
        """See `Posterior.forecast`."""
        targets = [later for target in self._targets if (later := next_periods(target, periods))]
        if not targets:
            raise ValueError("A forecast carries on a series, and every target here has one time or none.")
        rng, first = (
            np.random.default_rng([seed, 2]),
            float(np.min({**self._fixed, **self._sample.values}.get(START, 0))),
        )
        step_days = self._conditions["step_days"]
        steps = max(self._sample.time, *(int(x.last_steps(first, step_days).max()) for x in targets))
        filtering = self._filter([*targets, *self._targets], steps, replicates, rng)
        sample = self._sample.of(rng.permutation(resample(rng, self._sample.weight, replicates)))
        sample = filtering.advanced(filtering.with_runs(sample), steps)
        values, tables = {**self._fixed, **{name: x[:, None] for name, x in sample.values.items()}}, []
        for each in filtering.problem.comparisons[: len(targets)]:
            expected = each.expected(each.curves(sample.series, sample.replicates), values)
            rows = each.rows.filter(["group", "date", "time"]).iloc[np.tile(np.arange(len(each.rows)), replicates)]
            rows = rows.assign(sim=np.arange(1, replicates + 1).repeat(len(each.rows)), expected=expected.ravel())
            tables.append(rows.assign(value=each.observe(rng, expected, values).ravel(), target=each.target.name))
        return pd.concat(tables, ignore_index=True).filter(
            ["target", "group", "date", "time", "sim", "expected", "value"]
        )

    def _filter(self, targets: list[Evidence], steps: int, runs: int, rng: np.random.Generator) -> Filter:
        simulator = ModelSimulator(
            self._model, self._params, seed=self._record["seed"], client=None, batch_size=None, unsplit=True
        )
        step_days, replicates = self._conditions["step_days"], self._sample.replicates
        problem = Observed(simulator, targets, self._fixed, self._walks, steps, step_days, replicates)
        stops = stops_of(problem, earliest_start(problem, self._sample.values), START in self._sample.values)
        return Filter(problem, stops[stops <= steps], runs, rng)

    def _found_again(self, rng: np.random.Generator) -> Sample:
        """New runs for some of the draws, each from a small filter (an island) with that draw's parameters."""
        why = "this model, version or processor does not repeat the posterior's runs"
        if not all(target.observation for target in self._targets):
            raise ValueError(f"Here {why}, and a loss of your own is not stored. Draw it again, with near= this one.")
        messages.say(f"{why}, so the filter finds new ones for its draws. If the model has changed, fit it again.")
        filtering = self._filter(self._targets, self._sample.time, _ISLANDS * _ON_AN_ISLAND, rng)
        simulator: Any = filtering.problem.simulator
        most = most_runs(simulator.runner) // self._sample.replicates
        size = min(_ON_AN_ISLAND * (1 + 4 * bool(self._walks)), max(most // 4, 2))
        islands = max(min(_ISLANDS * _ON_AN_ISLAND, most) // size, 1)
        draws = resample(rng, self._sample.weight, islands).repeat(size)
        begun = filtering.begun({name: x[draws] for name, x in self._sample.values.items()}, np.zeros(len(draws)))
        found = filtering.filtered(begun, islands=islands)
        each = found.log_weight.reshape(islands, size)
        return replace(found, log_weight=(each - np.logaddexp.reduce(each, 1)[:, None]).ravel()).lean()
