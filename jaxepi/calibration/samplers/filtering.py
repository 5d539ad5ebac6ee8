"""The bootstrap particle filter, whose particles are whole runs of a model.

Time is cut into stages at the ends of observations, and at the moves of parameters that wander. After a stage each run
is weighted by the observations that it has completed, and the runs are resampled. Every run has new random numbers in
every stage, so that the copies of a run diverge.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from jaxepi.calibration.priors import START
from jaxepi.calibration.problem import Observed
from jaxepi.calibration.samplers.importance import resample
from jaxepi.calibration.samplers.sample import Sample
from jaxepi.calibration.simulator import ModelSimulator
from jaxepi.runs.jobs import Leg
from jaxepi.runs.lineage import Lineage
from jaxepi.runs.swarm import advance, batch_width

Guide = Callable[[Sample], np.ndarray]
"""The log of a factor by which each particle is favoured in resampling. Its weight is then divided by it."""


def stops_of(problem: Observed, earliest: float, spread: bool) -> np.ndarray:
    """The steps at which observations end. With a `spread` of start dates, earlier stops are added."""
    found = [np.array([problem.steps])]
    for target in problem.targets:
        ends = np.unique(target.last_steps(earliest, problem.step_days) if target.loss is None else [])
        found.append(ends)
        if target.dated and spread and len(ends) > 1:
            found.append(np.arange(ends[0], 0, -np.median(np.diff(ends)).round()))
    return np.unique(np.concatenate(found).astype(int))


class Filter:
    """Moves samples on through a problem's data.

    Args:
        problem: its simulator must be a model's.
        stops: the steps after which to weigh the runs.
        particles: about how many runs there will be in all.
        rng: for resampling, the walks, and the replicates' numbers.

    Attributes:
        progress: called after each stage with the work done, in whole runs.
    """

    def __init__(self, problem: Observed, stops: np.ndarray, particles: int, rng: np.random.Generator) -> None:
        assert isinstance(problem.simulator, ModelSimulator)
        self.problem, self._simulator, self._stops, self._rng = problem, problem.simulator, stops, rng
        runner, together = self._simulator.runner, min(particles, 1000)
        self._width = self._simulator.batch_size or batch_width(runner, together, particles * len(stops))
        self.progress: Callable[[float], Any] = lambda runs: None

    def begun(self, values: Mapping[str, np.ndarray], log_weight: np.ndarray) -> Sample:
        """Particles before their first step."""
        runs, none = len(log_weight) * self.problem.replicates, np.zeros(len(log_weight))
        paths = {name: np.zeros((runs, 0)) for name in self.problem.walks}
        lineage = Lineage(np.zeros(0, int), np.zeros((runs, 0), np.int64), paths)
        return Sample(values, log_weight, np.arange(len(none)), none, none, lineage, 0, rows=np.arange(runs))

    def filtered(
        self,
        sample: Sample,
        *,
        guide: Guide | None = None,
        islands: int = 1,
        seen: Callable[[Sample, int], Any] = lambda sample, since: None,
    ) -> Sample:
        """Weigh a sample that has its runs by all the data, going on to the problem's last step.

        Args:
            sample: it may have been weighted by earlier data, which these replace.
            guide: None for plain resampling.
            islands: the number of equal groups of particles that are each resampled by themselves.
            seen: called at each stop with the weighted sample and the step of the previous stop.
        """
        typical = self._typical_losses(sample)
        sample = self._weighted(sample, typical) if sample.time else sample
        for stop in self._stops[self._stops > sample.time].tolist():
            since = sample.time
            sample = self._weighted(self.advanced(self._resampled(sample, guide, islands), stop), typical)
            seen(sample, since)
        return replace(sample, checksum=self.problem.checksums(sample.series, sample.time))

    def advanced(self, sample: Sample, until: int) -> Sample:
        """Simulate forward to the end of step `until`, with new random numbers and no weighting."""
        walks, replicates = self.problem.walks, self.problem.replicates
        times = np.arange(sample.time + 1, until + 1)
        begins = np.any([times == times[:1], *(walk.moves_at(times) for walk in walks.values())], 0)
        for first, after in zip(times[begins], [*times[begins][1:], until + 1], strict=False):
            lineage, paths = sample.lineage, {}
            for name, walk in walks.items():
                now = lineage.paths[name][::replicates, -1] if sample.time else sample.values[name]
                if walk.moves_at(first):
                    now = walk.moved(now, self._rng.standard_normal(len(now)), {**self.problem.fixed, **sample.values})
                paths[name] = np.column_stack([lineage.paths[name], now.repeat(replicates)])
            numbers = self._rng.integers(2**40, 2**62) + np.arange(len(lineage.numbers))
            lineage = Lineage(np.append(lineage.times, first), np.column_stack([lineage.numbers, numbers]), paths)
            sample = self._stage(replace(sample, lineage=lineage), len(lineage.times) - 1, int(after) - 1)
        return sample

    def with_runs(self, sample: Sample) -> Sample:
        """Replay a sample's runs from their lineage, unless it still holds them."""
        if sample.worlds is not None:
            return sample
        ends = [*(sample.lineage.times[1:] - 1).tolist(), sample.time]
        sample = replace(sample, time=0, series={}, rows=np.arange(len(sample.lineage.numbers)))
        for stage, until in enumerate(ends):
            sample = self._stage(sample, stage, until)
        return sample

    def repeats(self, sample: Sample) -> bool:
        """Whether replayed runs match the checksums of the originals."""
        return bool(np.allclose(self.problem.checksums(sample.series, sample.time), sample.checksum, rtol=1e-6))

    def _stage(self, sample: Sample, stage: int, until: int) -> Sample:
        lineage, values = sample.lineage, {name: x.repeat(sample.replicates) for name, x in sample.values.items()}
        params = self.problem.of_model(values | {name: path[:, stage] for name, path in lineage.paths.items()})
        jobs = self._simulator.jobs(params, lineage.numbers[:, stage])
        assert sample.rows is not None
        worlds, new = advance(self._simulator.runner, jobs, Leg(sample.worlds, sample.rows, until), self._width)
        self.progress(len(jobs) * (until - sample.time) / self.problem.steps)
        series = {name: np.hstack([sample.series[name], x]) if sample.time else x for name, x in new.items()}
        return replace(sample, time=until, series=series, worlds=worlds, rows=np.arange(len(jobs)))

    def _values(self, sample: Sample) -> dict[str, np.ndarray]:
        return {**self.problem.fixed, **{name: x[:, None] for name, x in sample.values.items()}}

    def _typical_losses(self, sample: Sample) -> list[Any]:
        """The loss of each row for a run that fits it well, which is subtracted until the last step.

        Runs with different start dates have passed different numbers of observations at a given step. Without this,
        resampling would favour those that have passed the fewest.
        """
        values, found = self._values(sample), []
        for each in self.problem.comparisons:
            least = each.losses(each.observed[None, None], values) if each.model else np.zeros((1, 1, 1))
            found.append(np.median(least, (0, 1)) + 0.5)
        return found

    def _weighted(self, sample: Sample, typical: list[Any]) -> Sample:
        problem, values, loss = self.problem, self._values(sample), np.zeros(len(sample))
        for each, usual in zip(problem.comparisons, typical, strict=True):
            expected = each.expected(each.curves(sample.series, problem.replicates), values)
            if sample.time == problem.steps:
                loss += each.loss(expected, values)[:, 0]
            elif each.model is not None:
                done = each.window(values)[1] <= sample.time + 1e-9
                loss += np.where(done, each.losses(expected, values) - usual, 0).sum(-1)[:, 0]
        with np.errstate(invalid="ignore"):
            log_weight = np.nan_to_num(sample.log_weight + sample.loss - loss, nan=-np.inf, neginf=-np.inf)
        if not np.isfinite(log_weight).any():
            raise ValueError(
                f"By step {sample.time:,}, no run could have given the data. Check the targets and priors."
            )
        return replace(sample, log_weight=log_weight, loss=loss)

    def _resampled(self, sample: Sample, guide: Guide | None, islands: int) -> Sample:
        if not sample.time:
            return sample
        favour = guide(sample) if guide else np.zeros(len(sample))
        chances = (sample.log_weight + favour).reshape(islands, -1)
        size = chances.shape[1]
        parents = [k * size + resample(self._rng, special.softmax(each), size) for k, each in enumerate(chances)]
        mean = (special.logsumexp(chances, 1) - np.log(size)).repeat(size)
        return sample.of(chosen := np.concatenate(parents), mean - favour[chosen])


def earliest_start(problem: Observed, values: Mapping[str, np.ndarray]) -> float:
    """The first day on which any of some runs starts; NaN without dates."""
    return float(np.min({**problem.fixed, **values}.get(START, np.nan)))
