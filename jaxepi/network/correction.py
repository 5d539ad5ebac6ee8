"""Correcting an estimate by simulation, where the deterministic one is in doubt."""

import dataclasses
import math
import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxepi.arrays.faults import Faults
from jaxepi.network.dynamics import ergm_dynamics
from jaxepi.network.estimation import Estimate, Estimator, moved
from jaxepi.network.evolve import evolve
from jaxepi.network.feasibility import number
from jaxepi.network.law import LayerLaw
from jaxepi.network.layer import People, Setting, Ties
from jaxepi.network.monitor import Monitor, among
from jaxepi.network.solution import Draw

PRECISION = 0.003
"""The standard error that a fit aims at, as a share of each target."""

_MOST_ROUNDS = 12
_ROUND = 6e8  # updates of a person or a tie, which take some seconds
_BUDGET = 4 * _ROUND


def corrected(
    estimator: Estimator, estimate: Estimate, law_of: Callable[[Draw], LayerLaw], *, dynamic: bool, seed: int
) -> Estimate:
    """Simulate, move the aim by what the simulation missed, and repeat until every target is met closely enough.

    Each move is weighted by how the doubt in the estimate compares with the simulation's standard error, as in a
    Kalman filter, so a short simulation never spoils a good estimate.

    Args:
        estimator: solves for an aim.
        estimate: the fit so far, which is returned as it is if there is little doubt of it.
        law_of: the layer that a draw gives.
        dynamic: whether the draw is of formation, so that long-run means are simulated, or of a cross-section.
        seed: for the simulations.
    """
    specification, free = estimator.specification, estimator.support.free
    targets, doubt = specification.targets, estimate.doubt[free]
    # A count of a few ties cannot be resolved to a share of itself in any reasonable time.
    wanted = PRECISION * estimate.amount[free]
    if (doubt <= wanted).all():
        return estimate
    monitor, eligible = Monitor(specification.terms), specification.arguments["eligible"]

    def observe(people: People, ties: Ties, time: jax.Array, previous: Ties) -> jax.Array:
        return monitor(among(people, eligible), ties.a, ties.b, ties.end > time, Faults())

    longest = specification.durations.values.max()
    settling, steps = (math.ceil(3 * longest), math.ceil(max(13 * longest, 100))) if dynamic else (0, 1)
    cost = _cost(law_of(estimate.draw), steps)
    fewest = int(np.clip(_ROUND / cost, 8, 64 if dynamic else 1024))
    if fewest * cost > _BUDGET and dynamic:
        steps = math.ceil(5 * longest)
        cost = _cost(law_of(estimate.draw), steps)
    replicates, spent = fewest, 0.0
    for turn in range(_MOST_ROUNDS):
        dynamics = ergm_dynamics(law_of(estimate.draw), Setting(specification.population))
        stream = int(np.random.SeedSequence([seed, dynamic, turn]).generate_state(1)[0] >> 1)
        seen = evolve(dynamics, specification.population, observe, replicates=replicates, steps=steps, seed=stream)
        means = seen[:, settling:, free].mean(1, dtype=float)
        error = means.mean(0) - targets[free]
        # A statistic that is never seen has no spread, yet it is not known exactly.
        noise = means.std(0, ddof=1) / np.sqrt(replicates) + 0.01 * wanted
        doubt = np.where(np.abs(error) > 3 * np.hypot(doubt, noise), np.abs(error), doubt)
        gain = doubt**2 / (doubt**2 + noise**2)
        reached = targets.copy()
        reached[free] += gain * error
        estimate = estimator.retargeted(estimate, moved(estimate.aim, reached, targets), dynamic)
        # The move itself rests on the mean field's slopes, which may be off by a third.
        doubt, spent = np.hypot(np.sqrt(gain) * noise, gain * error / 3), spent + replicates * cost
        if (doubt <= wanted).all() or (spent >= _BUDGET and (np.abs(error) < np.maximum(3 * noise, 3 * wanted)).all()):
            break
        needed = (
            replicates * ((noise / np.maximum(0.7 * wanted, np.abs(error).clip(0, doubt) / 4)) ** 2)[doubt > wanted]
        )
        replicates = fewest * max(1, math.ceil(min(needed.max(initial=0), _ROUND / cost) / fewest))
    else:
        if (missed := np.abs(error) > np.maximum(3 * noise, 3 * wanted)).any():
            named = zip(np.flatnonzero(free)[missed], error[missed], strict=True)
            listed = [
                f"{specification.names[k]} = {number(targets[k])} (got {number(targets[k] + e)})" for k, e in named
            ]
            raise ValueError(
                f"These targets are out of reach: {', '.join(listed[:6])}. Simulated networks keep missing them "
                "however the coefficients move, as happens close to what so few people or pairs allow."
            )
    if (doubt > 2 * wanted).any():
        worst = int(np.argmax(doubt / wanted))
        name = specification.names[np.flatnonzero(free)[worst]]
        warnings.warn(
            f"The fit meets the target for {name} only to a standard error of {PRECISION * doubt[worst] / wanted[worst]:.1%}"
            ": a count this small takes too long to simulate more closely. Check the layer with diagnose.",
            stacklevel=4,
        )
    remaining = np.zeros(len(targets))
    remaining[free] = doubt
    return dataclasses.replace(estimate, doubt=remaining)


def _cost(law: LayerLaw, steps: int) -> float:
    """About how many updates of a person or a tie one replicate takes."""
    ties, cost = law.cross_section.expected, 0.0
    for draw, times in ((law.cross_section, 1), (law.formation, steps - 1)):
        if draw is not None:
            sweeps = 0 if draw.degree is None else draw.degree.sweeps
            cost += times * (law.size + ties + (1 + sweeps) * (law.size / 4 + 10 * draw.expected + 300))
    return cost
