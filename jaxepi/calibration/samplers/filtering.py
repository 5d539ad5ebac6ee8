"""The bootstrap particle filter, whose particles are whole runs of a model.

Time is cut into stages at the ends of observations, and at the moves of parameters that wander. After a stage each run
is weighted by the observations that it has completed, and the runs are resampled. Every run has new random numbers in
every stage, so that the copies of a run diverge.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from jaxepi.calibration.priors import START
from jaxepi.calibration.problem import ObservedModel
from jaxepi.calibration.samplers.sample import Sample, Stretch, log_mean_exp, resample
from jaxepi.calibration.samplers.schedule import Schedule, stops_of
from jaxepi.calibration.samplers.weighing import Weigher
from jaxepi.calibration.simulator import ModelSimulator
from jaxepi.runs.jobs import Leg
from jaxepi.runs.lineage import Lineage, new_numbers

Favour = Callable[[Sample], np.ndarray]
"""The log of a factor by which each particle is favoured in resampling. Its weight is then divided by it."""

Watcher = Callable[[Sample, int], object]
"""Is called at each stop, with the weighted sample and the step of the stop before."""


class Filter:
    """Moves samples on through a problem's data.

    Args:
        problem: its simulator must be a model's.
        rng: for resampling, the walks, and the runs' random streams.
        count: is told of the work done in each stage, in whole runs.
    """

    def __init__(
        self, problem: ObservedModel, rng: np.random.Generator, count: Callable[[float], object] = lambda runs: None
    ) -> None:
        self.problem, self._simulator = problem, cast(ModelSimulator, problem.simulator)
        self._rng, self._count = rng, count

    def filtered(
        self,
        sample: Sample,
        *,
        schedule: Schedule | None = None,
        favour: Favour | None = None,
        islands: int = 1,
        watcher: Watcher | None = None,
    ) -> Sample:
        """Weigh a sample that has its runs by all the data, at its own temperature, up to the problem's last step.

        Args:
            sample: it may have been weighted by earlier data, which these replace.
            schedule: None to stop at every observation, with the particles that there are.
            favour: None for plain resampling.
            islands: the number of equal groups of particles that are each resampled by themselves.
            watcher: None for none.
        """
        problem, weigher = self.problem, Weigher(self.problem, sample)
        if sample.time:
            with np.errstate(invalid="ignore"):
                earlier = replace(sample, log_weight=sample.log_weight + sample.loss, loss=np.zeros(len(sample)))
            sample = _weighted(earlier, weigher.loss(sample, -math.inf))
            if watcher:
                watcher(sample, sample.time)
        if schedule is None:
            stops = stops_of(problem, np.atleast_1d({**problem.fixed, **sample.values}.get(START, np.nan)))
            schedule = Schedule(stops, np.full(len(stops), len(sample)))
        for stop, particles in np.transpose(schedule)[schedule.stops > sample.time].tolist():
            since = sample.time
            sample = self.advanced(self._resampled(sample, particles, favour, islands) if since else sample, stop)
            sample = _weighted(sample, weigher.loss(sample, since or -math.inf))
            if watcher:
                watcher(sample, since)
        return replace(sample, checksum=self._checksums(sample))

    def advanced(self, sample: Sample, until: int) -> Sample:
        """Simulate forward to the end of step `until`, with new random numbers and no weighting."""
        walks, replicates = self.problem.walks, sample.replicates
        times = np.arange(sample.time + 1, until + 1)
        begins = np.any([times == times[:1], *(walk.moves_at(times) for walk in walks.values())], 0)
        for first, after in zip(times[begins], [*times[begins][1:], until + 1], strict=False):
            paths = {}
            for name, walk in walks.items():
                now = sample.values[name]
                if sample.time:
                    now = sample.stretches[-1].lineage.paths[name][sample.rows[::replicates], -1]
                if walk.moves_at(first):
                    now = walk.moved(now, self._rng.standard_normal(len(now)), {**self.problem.fixed, **sample.values})
                paths[name] = now.repeat(replicates)[:, None]
            stage = Lineage(np.array([first]), new_numbers(self._rng, len(sample.rows))[:, None], paths)
            sample = self._made(sample, stage, int(after) - 1)
        return sample

    def with_runs(self, sample: Sample) -> Sample:
        """Replay a sample's runs from their lineage, unless it still holds them."""
        if sample.worlds is not None:
            return sample
        lineage, ends = sample.lineage, [*(sample.lineage.times[1:] - 1).tolist(), sample.time]
        sample = replace(sample, stretches=(), rows=np.arange(len(lineage.numbers)))
        for first, until in zip(lineage.times, ends, strict=True):
            sample = self._made(sample, lineage.at(np.array([first])), until)
        return sample

    def repeats(self, sample: Sample, columns: Sequence[str] = ()) -> bool:
        """Whether replayed runs match the checksums of the originals, which may have been of other `columns`."""
        return bool(np.allclose(self._checksums(sample, columns), sample.checksum, rtol=1e-6))

    def _checksums(self, sample: Sample, columns: Sequence[str] = ()) -> np.ndarray:
        columns = columns or self.problem.compared
        return self.problem.checksums(sample.series_after(0, columns), sample.time, columns)

    def _made(self, sample: Sample, stage: Lineage, until: int) -> Sample:
        values = {name: x.repeat(sample.replicates) for name, x in sample.values.items()}
        params = self.problem.of_model(values | {name: path[:, 0] for name, path in stage.paths.items()})
        worlds, series = self._simulator.advance(params, stage.numbers[:, 0], Leg(sample.worlds, sample.rows, until))
        self._count(len(sample.rows) * (until - sample.time) / self.problem.steps)
        stretches = (*sample.stretches, Stretch(sample.rows, stage, series, until))
        return replace(sample, stretches=stretches, worlds=worlds, rows=np.arange(len(sample.rows)))

    def _resampled(self, sample: Sample, count: int, favour: Favour | None, islands: int) -> Sample:
        factor = favour(sample) if favour else np.zeros(len(sample))
        chances = (sample.log_weight + factor).reshape(islands, -1)
        size = count // islands
        parents = [k * len(x) + resample(self._rng, np.exp(x - x.max()), size) for k, x in enumerate(chances)]
        chosen = np.concatenate(parents)
        return sample.of(chosen, np.repeat([log_mean_exp(each) for each in chances], size) - factor[chosen])


def _weighted(sample: Sample, loss: np.ndarray) -> Sample:
    log_weight = sample.log_weight - np.where(loss < np.inf, loss, 0) / sample.temperature
    log_weight[(loss == np.inf) | np.isnan(log_weight)] = -np.inf
    if not np.isfinite(log_weight).any():
        raise ValueError(f"By step {sample.time:,}, no run could have given the data. Check the targets and priors.")
    return replace(sample, log_weight=log_weight, loss=sample.loss + loss)
