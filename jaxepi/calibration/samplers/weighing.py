"""The loss of a filter's particles, a few observations at a time."""

import math

import numpy as np

from jaxepi.calibration.problem import ObservedModel
from jaxepi.calibration.samplers.sample import Sample


class Weigher:
    """Weighs the descendants of some particles. An observation counts at the first stop after its period has ended.

    Runs with different start dates have passed different numbers of observations at a given step, and resampling would
    favour those that have passed the fewest. So the loss of a run that fits well is subtracted until the last step.
    """

    def __init__(self, problem: ObservedModel, sample: Sample) -> None:
        self._problem, values = problem, problem.of_draws(sample.values)
        self._parts = []
        for each in (each for each in problem.comparisons if each.model):
            begin, end = (np.reshape(x, (-1, len(each.rows))) for x in each.window(values))
            some = problem.of_draws({name: x[:: -(-len(x) // 100)] for name, x in sample.values.items()})
            typical = np.median(each.losses(each.observed[None, None], some), (0, 1)) + 0.5
            memory = (end - begin).max(0) + each.longest_delay(values)
            self._parts.append((each, end.min(0), end.max(0), memory, np.where(np.isfinite(typical), typical, 0)))

    def loss(self, sample: Sample, since: float) -> np.ndarray:
        """For each draw, the loss of what was observed after step `since`, up to the sample's own."""
        problem, now, loss = self._problem, sample.time, np.zeros(len(sample))
        values = problem.of_draws(sample.values)
        for each, earliest, latest, memory, typical in self._parts:
            rows = np.flatnonzero((latest > since) & (earliest <= now))
            if len(rows):
                needed = np.maximum(earliest[rows], since) - memory[rows]
                part = each.part(rows, skipped := min(max(math.floor(needed.min()), 0), now - 1))
                series = sample.series_after(skipped, part.read)
                losses = part.losses(part.expected(part.curves(series, sample.replicates), values), values)
                end = part.window(values)[1]
                loss += np.where((end > since - skipped) & (end <= now - skipped), losses - typical[rows], 0).sum(-1)[
                    :, 0
                ]
            loss += typical.sum() * (now == problem.steps)
        for each in (each for each in problem.comparisons if not each.model and now == problem.steps):
            loss += each.loss(each.expected(each.curves(sample.series, sample.replicates), values), values)[:, 0]
        return loss
