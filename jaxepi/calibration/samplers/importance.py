"""Importance sampling with whole runs, in generations whose temperature falls (ABC-SMC with a smooth kernel).

Each run is observed in several variants, which differ only in the parameters that need no new simulation.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from jaxepi.calibration.observation.comparison import Curves
from jaxepi.calibration.priors import Prior
from jaxepi.calibration.problem import Problem
from jaxepi.calibration.samplers.proposals import Mixture
from jaxepi.calibration.samplers.sample import Sample, log_mean_exp, pooled
from jaxepi.runs.lineage import new_numbers

_MOST_VARIANTS = 128
_RUNS_AT_ONCE = 4096
_VALUES_AT_ONCE = 2**17


def generation(
    problem: Problem,
    before: Sample | None,
    proposal: Mixture,
    sets: int,
    *,
    floor: float,
    effective: float,
    rng: np.random.Generator,
    count: Callable[[float], object],
) -> Sample:
    """The draws `before` with `sets` new ones, at the lowest temperature from `floor` up that leaves `effective`."""
    free = len(problem.priors) - problem.simulated
    points = proposal.draw(rng, sets, min(4 << free, _MOST_VARIANTS) if free else 1, problem.simulated)
    numbers = new_numbers(rng, sets * problem.replicates)
    losses, checksums = _losses(problem, points, numbers.reshape(sets, -1), count)
    if not np.isfinite(losses).any():
        raise ValueError(f"None of {sets:,} draws had a finite loss. Check the targets and priors.")
    log_ratio, least = proposal.log_ratio(points), losses.min()

    def weights(temperature: float) -> np.ndarray:
        return special.softmax(log_ratio - (losses - least) / temperature)

    def size(temperature: float) -> float:
        return 1 / (weights(temperature).sum(1) ** 2).sum() + (before.at(temperature).effective if before else 0)

    # A third of the draws at the temperature that is wanted are worth more than all of them at a higher one.
    enough = floor > 0 and size(floor) >= max(effective / 3, min(effective, least_to_adapt(problem)))
    temperature = floor if enough else coolest(size, losses, floor, before.temperature if before else None, effective)
    # One of each run's variants is kept, chosen by weight.
    shares, every = weights(temperature), np.arange(sets)
    chosen = (shares.cumsum(1) >= rng.random((sets, 1)) * shares.sum(1, keepdims=True)).argmax(1)
    with np.errstate(divide="ignore"):
        log_weight = np.log(shares.sum(1) * sets) + log_mean_exp(log_ratio - losses / temperature)
    new = Sample.begun(problem.drawn(special.ndtr(points[every, chosen])), log_weight, problem.replicates)
    new = replace(new, loss=losses[every, chosen], checksum=checksums, temperature=temperature)
    new = new.of_whole_runs(numbers, {}, problem.steps)
    return pooled([before.at(temperature), new] if before else [new]).lean()


def least_to_adapt(problem: Problem) -> int:
    """The effective draws from which a fair proposal can be made."""
    return 6 * len(problem.priors) + 10


def coolest(
    size: Callable[[float], float], losses: np.ndarray, floor: float, ceiling: float | None, effective: float
) -> float:
    """The lowest temperature from `floor` to `ceiling` whose `size` is `effective`, or nearly as large as any is."""
    excess = losses[np.isfinite(losses)] - losses.min()
    excess = excess[excess > 0] if excess.any() else np.ones(1)
    high = ceiling or max(10 * np.median(excess), floor)
    ladder = np.geomspace(floor or min(excess.min() / 100, high), high, 24)
    sizes = np.array([size(temperature) for temperature in ladder])
    effective = min(effective, sizes.max() * (1 if ceiling else 0.9))
    rung = int(np.argmax(sizes >= effective))
    cold, warm = ladder[max(rung - 1, 0)], ladder[rung]
    for _ in range(6 * bool(rung)):
        middle = math.sqrt(cold * warm)
        cold, warm = (cold, middle) if size(middle) >= effective else (middle, warm)
    return float(warm)


def _losses(
    problem: Problem, points: np.ndarray, numbers: np.ndarray, count: Callable[[float], object]
) -> tuple[np.ndarray, np.ndarray]:
    """(sets, variants) losses of new runs at these points, and their (sets,) checksums."""
    losses, checksums, at_once = [], [], max(_RUNS_AT_ONCE // problem.replicates, 1)
    together = max(_VALUES_AT_ONCE // (points.shape[1] * sum(len(each.rows) for each in problem.comparisons)), 1)
    for first in range(0, len(points), at_once):
        quantiles, replicate = special.ndtr(points[first : first + at_once]), numbers[first : first + at_once]
        series = problem.run(problem.values(quantiles[:, :1], Prior.at_quantile), replicate)
        checksums.append(problem.checksums(series, problem.steps))
        curves = problem.curves(series, problem.replicates)
        for row in range(0, len(quantiles), together):
            rows = slice(row, row + together)
            some = [Curves(each.total[rows], each.exposure[rows]) for each in curves]
            values = problem.values(quantiles[rows], Prior.at_quantile)
            loss = problem.loss(problem.expected(some, values), values)
            losses.append(np.broadcast_to(loss, quantiles[rows].shape[:2]))
        count(replicate.size)
    return np.concatenate(losses), np.concatenate(checksums)
