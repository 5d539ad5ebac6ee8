"""Importance sampling with whole runs, in generations whose temperature falls (ABC-SMC with a smooth kernel)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from jaxepi.calibration.observation.comparison import Curves
from jaxepi.calibration.priors import Prior
from jaxepi.calibration.problem import POSTERIOR_RUNS, Problem
from jaxepi.calibration.samplers.importance import Mixture, Particles
from jaxepi.calibration.samplers.sample import Sample
from jaxepi.runs.lineage import Lineage

GENERATIONS = 10

_MOST_VARIANTS = 128
_RUNS_AT_ONCE = 4096
_VALUES_AT_ONCE = 2**17


def cooled(
    problem: Problem, proposal: Mixture, runs: range, floor: float, effective: int, rng: np.random.Generator, bar: Any
) -> Iterator[tuple[int, Sample, Sample]]:
    """After each generation: the runs made, the coolest sample that has enough effective draws, and the one at `floor`.

    Args:
        problem: what to sample.
        proposal: that of the first generation.
        runs: the numbers of the runs that may be made.
        floor: the temperature to reach.
        effective: the effective draws wanted by the last generation.
        rng: for the draws.
        bar: counts runs.
    """
    size, replicates = len(problem.priors), problem.replicates
    sets = max(len(runs) // replicates // GENERATIONS, 1)
    variants = 1 if size == problem.simulated else min(4 << (size - problem.simulated), _MOST_VARIANTS)
    particles, checksums = Particles(variants, size), list[np.ndarray]()

    def sample(temperature: float) -> Sample:
        """For each run, one of its variants, chosen by weight."""
        weights, count = particles.weights(temperature), len(particles.losses)
        total, every = weights.sum(axis=1), np.arange(count)
        chosen = (weights.cumsum(axis=1) >= rng.random((count, 1)) * total[:, None]).argmax(axis=1)
        values = problem.values(special.ndtr(particles.points[every, chosen]), Prior.at_quantile)
        lineage = Lineage(np.ones(1, int), POSTERIOR_RUNS + runs.start + np.arange(count * replicates)[:, None])
        with np.errstate(divide="ignore"):
            log_weight = np.log(total * count) + particles.log_likelihood()
        parts = (log_weight, every, particles.losses[every, chosen], np.concatenate(checksums), lineage, problem.steps)
        return replace(Sample({name: values[name] for name in problem.priors}, *parts).lean(), temperature=temperature)

    for generation in range(1, GENERATIONS + 1):
        points = proposal.draw(rng, sets, variants, problem.simulated)
        losses, found = _losses(problem, points, runs.start + len(particles.losses) * replicates, bar)
        particles.add(proposal, points, losses)
        checksums.append(found)
        if not np.isfinite(particles.losses).any():
            raise ValueError(f"None of the first {sets:,} draws had a finite loss. Check the targets and priors.")
        # The effective sample size that is asked for grows with the runs made, which keeps the cooling gradual.
        reached = particles.coolest(floor, min(max(effective * generation / GENERATIONS, 4 * size + 10), effective))
        coolest = sample(reached)
        yield sets * replicates, coolest, sample(floor) if 0 < floor < reached else coolest
        proposal = Mixture.around(rng, particles.points.reshape(-1, size), particles.weights(reached).ravel(), 1e-4)


def _losses(problem: Problem, points: np.ndarray, done: int, bar: Any) -> tuple[np.ndarray, np.ndarray]:
    """(sets, variants) losses of new runs at these points, and their (sets,) checksums."""
    losses, checksums, replicates = [], [], problem.replicates
    together = max(_VALUES_AT_ONCE // (points.shape[1] * sum(len(each.rows) for each in problem.comparisons)), 1)
    for first in range(0, len(points), max(_RUNS_AT_ONCE // replicates, 1)):
        quantiles = special.ndtr(points[first : first + max(_RUNS_AT_ONCE // replicates, 1)])
        replicate = POSTERIOR_RUNS + done + first * replicates + np.arange(len(quantiles) * replicates)
        series = problem.run(problem.values(quantiles[:, :1], Prior.at_quantile), replicate.reshape(-1, replicates))
        checksums.append(problem.checksums(series, problem.steps))
        curves = problem.curves(series, replicates)
        for row in range(0, len(quantiles), together):
            rows = slice(row, row + together)
            some = [Curves(each.total[rows], each.exposure[rows]) for each in curves]
            values = problem.values(quantiles[rows], Prior.at_quantile)
            loss = problem.loss(problem.expected(some, values), values)
            losses.append(np.broadcast_to(loss, quantiles[rows].shape[:2]))
        bar.update(len(replicate))
    return np.concatenate(losses), np.concatenate(checksums)
