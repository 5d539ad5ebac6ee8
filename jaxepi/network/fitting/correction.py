"""Correcting an estimate by simulation, where the deterministic one may be off."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxepi import messages
from jaxepi.arrays.faults import Faults
from jaxepi.network import pairsets
from jaxepi.network.fitting.estimation import Estimate, Estimator, moved
from jaxepi.network.fitting.feasibility import number
from jaxepi.network.fitting.solution import Draw
from jaxepi.network.fitting.specification import Specification
from jaxepi.network.formula.monitor import Monitor, among
from jaxepi.network.law import LayerLaw
from jaxepi.network.layer import People, Setting, TieSlots
from jaxepi.network.sampling import formation
from jaxepi.network.sampling.dynamics import ergm_dynamics
from jaxepi.network.sampling.evolve import evolve

# A fit aims at a standard error of `_PRECISION` times each target. A small count cannot be resolved so finely in any
# reasonable time, so it is allowed `_SHARE_OF_SD` times its Poisson SD.
_PRECISION = 0.003
_SHARE_OF_SD = 0.02

_MOST_ROUNDS = 12
_ROUND = 3e8  # updates of a person or a tie, which take some seconds
_BUDGET = 3 * _ROUND
# A tapered layer lingers near its tipping point, and so forgets its past about this many times more slowly.
_LINGERING = 16


def precision(amount: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The standard errors that a fit aims at. See `Estimate` for the arguments."""
    return np.maximum(_PRECISION * amount, _SHARE_OF_SD * np.sqrt(amount * unit))


def corrected(
    estimator: Estimator, estimate: Estimate, law_of: Callable[[Draw], LayerLaw], *, dynamic: bool, seed: int
) -> Estimate:
    """Simulate, shift the estimate's `aim` by the observed error, and repeat until the targets are met closely enough.

    Each move is weighted by how the error of the estimate compares with the simulation's standard error, as in a
    Kalman filter, so a short simulation never spoils a good estimate.

    Args:
        estimator: solves for an aim.
        estimate: the fit so far, which is returned as it is if its error is under twice the precision.
        law_of: the layer that a draw gives.
        dynamic: whether the draw is of formation, so that long-run means are simulated, or of a cross-section.
        seed: for the simulations.
    """
    specification, free = estimator.specification, estimator.support.free
    targets, error_sd, amount = specification.targets, estimate.error_sd[free], estimate.amount[free]
    wanted = precision(amount, estimate.unit[free])
    if (error_sd <= 2 * wanted).all():
        return estimate
    simulation = _Simulation(specification, law_of(estimate.draw), dynamic)
    replicates, spent, missed = simulation.fewest, 0.0, np.zeros(len(error_sd), bool)
    with messages.progress_share("correcting the fit by simulation") as show:
        for turn in range(_MOST_ROUNDS if simulation.fewest * simulation.cost < 10 * _BUDGET else 0):
            stream = int(np.random.SeedSequence([seed, dynamic, turn]).generate_state(1)[0] >> 1)
            seen = simulation.statistics(law_of(estimate.draw), replicates, stream)[..., free]
            means = seen.mean(1, dtype=float)
            # The standard error has a floor, since a statistic that was always 0 has no sample variance but is still
            # uncertain.
            error, noise = means.mean(0) - targets[free], means.std(0, ddof=1) / np.sqrt(replicates) + 0.01 * wanted
            missed, spent = np.abs(error) > 3 * np.maximum(noise, wanted), spent + replicates * simulation.cost
            show(min(spent / _BUDGET, 1))
            # Networks that run away to another state make the mean meaningless, and slow every further simulation.
            if (means.max(0) - targets[free] > 3 * amount + 10 * np.sqrt(amount * estimate.unit[free])).any():
                raise estimator.degenerate()
            # An error beyond three SDs shows that the prior SD was too small.
            error_sd = np.where(np.abs(error) > 3 * np.hypot(error_sd, noise), np.abs(error), error_sd)
            gain = error_sd**2 / (error_sd**2 + noise**2)
            if estimate.draw.taper:
                # The statistics rise and fall together, and unequal gains would turn that noise into a real change.
                gain = np.full(len(gain), gain.mean())
                estimate, distance = _nudged(estimate, free, seen, gain * error)
            else:
                reached, distance = targets.copy(), gain * error
                reached[free] += distance
                estimate = estimator.retargeted(estimate, moved(estimate.aim, reached, targets), dynamic)
            # The step's Jacobian may be off by a third, so that adds to the uncertainty.
            error_sd = np.hypot(np.sqrt(gain) * noise, distance / 3)
            if (error_sd <= wanted).all():
                return estimate
            if spent >= _BUDGET * (3 if missed.any() or estimate.draw.taper else 1):
                break
            # While the error is large, a noisy estimate of it is enough, so fewer replicates are needed.
            needed = (
                replicates
                * ((noise / np.maximum(0.8 * wanted, np.abs(gain * error) / 12)) ** 2)[error_sd > wanted].max()
            )
            replicates = simulation.fewest * math.ceil(min(needed, _ROUND / simulation.cost) / simulation.fewest)
    names = [name for name, is_free in zip(specification.names, free, strict=True) if is_free]
    if missed.any():
        listed = [
            f"{names[k]} = {number(targets[free][k])} ({error[k] / amount[k]:+.0%})" for k in np.flatnonzero(missed)
        ]
        raise ValueError(
            f"These targets are out of reach: {', '.join(listed[:6])}. Simulated networks keep missing them by that "
            "much however the coefficients move, as happens close to what so few people or pairs allow."
        )
    if (error_sd > 2 * wanted).any():
        worst = int(np.argmax(error_sd / wanted))
        messages.warn(
            f"The fit may miss the target for {names[worst]} by about {error_sd[worst] / amount[worst]:.1%}: this "
            "layer takes too long to simulate more closely. Check it with diagnose."
        )
    return estimate


def _nudged(estimate: Estimate, free: np.ndarray, seen: np.ndarray, excess: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """A tapered fit after a Newton step against an excess in its (replicates, steps, free) statistics.

    The mean field knows nothing of the taper, and near the tipping point its slopes may even have the wrong sign. The
    true ones are close to the covariance of the statistics. They change quickly, so a step is kept short.
    Also returns how far a step of that length could move each statistic.
    """
    covariance = np.atleast_2d(np.cov(seen.reshape(-1, len(excess)).T))
    step = np.linalg.lstsq(covariance, excess)[0]
    length, coefficients = np.sqrt(step @ covariance @ step), estimate.draw.coefficients.copy()
    coefficients[free] -= step / max(1, 2 * length)
    nudged = replace(estimate, draw=replace(estimate.draw, coefficients=coefficients))
    return nudged, length * np.sqrt(covariance.diagonal())


class _Simulation:
    """Simulations of a layer, with the same number of steps in every round so that they share compiled code.

    Attributes:
        cost: about how many updates of a person or a tie one replicate takes.
        fewest: the smallest number of replicates to ask for.
    """

    def __init__(self, specification: Specification, law: LayerLaw, dynamic: bool) -> None:
        monitor, longest = Monitor(specification.terms), specification.durations.values.max()

        def observe(people: People, ties: TieSlots, time: jax.Array, previous: TieSlots) -> jax.Array:
            present = pairsets.present(ties, time)
            return monitor(among(people, law.eligible, present), *present, Faults())

        self._observe, self._population = observe, specification.population
        # A short burn-in is enough: the first network is close to the stationary distribution, and the difference
        # decays by a factor of e in each mean duration.
        self._burn_in, self._steps = 0, 1
        if dynamic:
            longest *= _LINGERING if law.formation and law.formation.taper else 1
            self._burn_in, self._steps = math.ceil(3 * longest), math.ceil(max(20 * longest, 100))
            if 8 * _cost(law, self._steps) > _ROUND:
                self._steps = math.ceil(6 * longest)
        self.cost = _cost(law, self._steps)
        self.fewest = 2 ** int(np.clip(np.log2(_ROUND / 4 / self.cost), 3, 6 if dynamic else 10))

    def statistics(self, law: LayerLaw, replicates: int, seed: int) -> np.ndarray:
        """(replicates, steps, statistics) after the burn-in."""
        dynamics = ergm_dynamics(law, Setting(self._population))
        seen = evolve(dynamics, self._population, self._observe, replicates=replicates, steps=self._steps, seed=seed)
        return seen[:, self._burn_in :]


def _cost(law: LayerLaw, steps: int) -> float:
    """About how many updates of a person or a tie one replicate takes."""
    ties, cost = law.cross_section.expected, 0.0
    for draw, times in ((law.cross_section, 1), (law.formation, steps - 1)):
        if draw is not None:
            sweeps = 0 if draw.degree is None else 2 if formation.is_paired(draw) else draw.degree.sweeps
            cost += times * ((1 + sweeps) * (law.size + ties + 10 * draw.expected + 600))
    return cost
