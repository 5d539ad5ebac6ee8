"""Fitting a layer with clustering, by stochastic approximation.

Several chains are simulated in parallel. After each short stretch of sweeps, the coefficients take a step against the
error in the chains' mean statistics. The estimate is the average of the coefficients after burn-in (Polyak averaging).
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np

from jaxepi import messages
from jaxepi.arrays import sums
from jaxepi.arrays.faults import Faults
from jaxepi.network import pairsets
from jaxepi.network.fitting.estimation import Estimator
from jaxepi.network.fitting.feasibility import number
from jaxepi.network.fitting.newton_step import NewtonStep
from jaxepi.network.fitting.solution import Draw, Solution, finite, layer_law
from jaxepi.network.fitting.specification import Specification
from jaxepi.network.formula.monitor import Monitor, among
from jaxepi.network.formula.terms import Edges, SharedPartners, spans
from jaxepi.network.law import TriadPlan
from jaxepi.network.layer import People, Setting, TieSlots
from jaxepi.network.sampling.dynamics import ErgmDynamics, ergm_dynamics
from jaxepi.network.sampling.evolve import Chains

_SWEEPS = 30  # in a stretch
_GAIN, _DAMPING = 0.15, 0.3
_MOST_BURN_IN, _LEAST_AVERAGED, _MOST_AVERAGED = 120, 20, 150
_PRECISION = 0.005
# Longer ties mix slowly, so they are simulated at this duration. The correction that this finds is then scaled down in
# proportion to 1 / duration.
_LONGEST = 20.0


def fit_clustered(specification: Specification, estimator: Estimator, seed: int) -> Solution:
    """The solution for a layer that has gwesp. `estimator` is that of the layer without it."""
    plain, durations = estimator.cross_section(), specification.durations
    newton = NewtonStep(specification, estimator, plain, False)
    _require_possible(specification, newton.ties)
    # `closed` holds positions among the terms without clustering, so map them back to the full formula.
    others = [place for place, term in enumerate(specification.terms) if not isinstance(term, SharedPartners)]
    closed, size = tuple(others[place] for place in estimator.support.closed), len(specification.members)
    start = specification.offsets.copy()
    start[~specification.of_triads] = plain.draw.coefficients
    start += newton.denser * math.log(1 - newton.share)
    degree = 2 * newton.ties / size
    offer = float(np.clip(2.5 * max(newton.share, 0.1) / (1.3 * degree), 0.02, 1.5))
    plan = TriadPlan(offer, _SWEEPS, min(math.ceil(degree + (7 + 8 * newton.share) * math.sqrt(degree) + 5), size))
    first = dataclasses.replace(plain.draw, triads=plan)
    search = _StochasticApproximation(specification, newton, seed)

    def cross_sections(coefficients: np.ndarray) -> ErgmDynamics:
        law = layer_law(specification, Solution(dataclasses.replace(first, coefficients=coefficients), None, closed))
        dynamics = ergm_dynamics(
            dataclasses.replace(law, keeping=None), Setting(specification.population, headroom=1.3)
        )
        return dataclasses.replace(dynamics, continued=True)

    coefficients, seen = search.solve("the cross-section", cross_sections, start, 1, _PRECISION)
    plan = TriadPlan(offer, _burn_in_sweeps(seen[..., :-1]), min(math.ceil(1.15 * seen[..., -1].max()) + 2, size))
    first = dataclasses.replace(first, coefficients=coefficients, triads=plan)
    if not durations.lasting:
        return Solution(first, None, closed)
    later = estimator.formation(plain).draw

    def formation(coefficients: np.ndarray, values: np.ndarray) -> Draw:
        end_rate = _mean_end_rate(estimator, plain.draw.coefficients, values)
        # A cross-section mixes slowly because triangles reinforce each other. A step's few new ties hardly do, so they
        # need far fewer sweeps.
        sweeps = min(2 * math.ceil(4 + end_rate * min(plan.sweeps / 4, 100)), plan.sweeps)
        triads = TriadPlan(offer * end_rate, sweeps, plan.degree)
        return dataclasses.replace(later, coefficients=coefficients, expected=newton.ties * end_rate, triads=triads)

    if specification.refined:
        short = dataclasses.replace(durations, values=np.minimum(durations.values, _LONGEST))
        briefer = dataclasses.replace(specification, durations=short)
        actual, simulated = (_mean_end_rate(estimator, plain.draw.coefficients, x.values) for x in (durations, short))
        scale = actual / simulated

        def steps(coefficients: np.ndarray) -> ErgmDynamics:
            law = layer_law(briefer, Solution(first, formation(coefficients, short.values), closed))
            setting = Setting(specification.population, dissolving=True, headroom=1.3)
            return ergm_dynamics(dataclasses.replace(law, keeping=None), setting)

        # Start from the correction for short durations that the layer without clustering needs, which is known already.
        shift = np.zeros(len(coefficients))
        shift[~specification.of_triads] = finite(later.coefficients) - finite(plain.draw.coefficients)
        stretch = math.ceil(short.values.max())
        found = search.solve("formation", steps, coefficients + shift / scale, stretch, _PRECISION / scale)[0]
        coefficients = coefficients.copy()
        coefficients[newton.free] += scale * (found[newton.free] - coefficients[newton.free])
    return Solution(first, formation(coefficients, durations.values), closed)


class _StochasticApproximation:
    """Stochastic approximation, on chains that carry on from one call of `solve` to the next."""

    def __init__(self, specification: Specification, newton: NewtonStep, seed: int) -> None:
        self._specification, self._newton = specification, newton
        monitor, eligible = Monitor((*specification.terms, Edges(("ties",)))), specification.arguments["eligible"]

        def observe(people: People, ties: TieSlots, time: jax.Array) -> tuple[jax.Array, jax.Array]:
            present = pairsets.present(ties, time)
            highest = sums.largest(pairsets.degrees(present, len(people.active)))
            return monitor(among(people, eligible, present), *present, Faults()), highest

        count = 2 ** int(np.clip(np.log2(4e4 / (specification.population.size + newton.ties)) + 1, 2, 6))
        self._chains = Chains(specification.population, observe, count, seed, self.degenerate)

    def solve(
        self, what: str, dynamics: Callable[[np.ndarray], ErgmDynamics], start: np.ndarray, steps: int, precision: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The fitted coefficients, and the (stretches, networks, statistics) samples after burn-in.

        The samples have two more columns: the number of ties and the highest degree.
        """
        newton, free, targets = self._newton, self._newton.free, self._specification.targets
        centre, applied, tried, seen, settled = start, start, [], [], None
        with messages.progress_share(f"fitting {what}") as show:
            while True:
                seen.append(np.column_stack(self._chains.advance(dynamics(applied), steps)))
                tried.append(applied)
                if seen[-1][:, -2].max() > 2 * newton.ties + 15 * math.sqrt(newton.ties):
                    raise self.degenerate()
                change = newton.change(seen[-1][:, :-2].mean(0))
                centre = centre + _GAIN * change
                applied = centre + _DAMPING * change
                if settled is None:
                    show(min(len(seen) / 100, 0.3))
                    recent = np.array(seen[-6:])[..., :-2][..., free]
                    noise = recent.std(1, ddof=1).mean(0) / math.sqrt(recent.shape[1])
                    allowed = np.maximum(noise, 0.01 * newton.amount[free])
                    if len(seen) >= 6 and (np.abs(recent.mean((0, 1)) - targets[free]) < allowed).all():
                        settled = len(seen)
                    elif len(seen) > _MOST_BURN_IN:
                        raise self.degenerate()
                    continue
                if (done := len(seen) - settled) < _LEAST_AVERAGED:
                    continue
                kept = np.array(seen[settled:])
                error = _standard_error(kept[..., :-2][..., free]) / newton.amount[free]
                show(0.3 + 0.7 * min(max(done / _MOST_AVERAGED, (precision / error.max(initial=1e-9)) ** 2), 1))
                if (error <= precision).all() or done >= _MOST_AVERAGED:
                    break
        # If some chains are sparse and others dense, the distribution is bimodal and meets the targets only on average.
        if kept[..., -2].var(1, ddof=1).mean() > 40 * newton.ties:
            raise self.degenerate()
        if (error > 4 * precision).any():
            name = np.array(self._specification.names)[free][error.argmax()]
            messages.warn(f"The fit may miss the target for {name} by about {error.max():.1%}.")
        return np.mean(tried[settled:], 0) + newton.change(kept[..., :-2].mean((0, 1))) / 3, kept

    def degenerate(self) -> ValueError:
        """The error for networks that run away from the targets."""
        specification = self._specification
        named = zip(specification.names, specification.targets, specification.of_triads, strict=True)
        listed = ", ".join(
            name if np.isnan(x) else f"{name} = {number(x)}" for name, x, of_triads in named if of_triads
        )
        return ValueError(
            f"The model with {listed} is degenerate: triangles breed triangles, so simulated networks either have "
            "too few or collapse into a dense core, and do not stay near the targets. Lower the decay or the target, "
            "or let nodematch on small groups, such as households, carry some of the clustering."
        )


def _require_possible(specification: Specification, ties: float) -> None:
    for term, span in spans(specification.terms):
        if isinstance(term, SharedPartners):
            name, target = specification.names[span.start], specification.targets[span.start]
            most = ties * term.functions[0](len(specification.members) - 2.0)
            if np.isinf(specification.offsets[span.start]) or target <= 0:
                raise ValueError(f"{name} cannot forbid triangles. Give it a target above 0, or a finite offset.")
            if target > most:
                raise ValueError(
                    f"The target {name} = {number(target)} is out of reach: {ties:,.0f} ties give at most {most:,.0f}."
                )


def _mean_end_rate(estimator: Estimator, coefficients: np.ndarray, values: np.ndarray) -> float:
    """The mean over ties of 1 / duration, if the kinds of tie had these durations."""
    cells, own = estimator.cells, estimator.specification.durations.values
    order = np.argsort(own)
    weight = cells.weight * np.exp(cells.change @ finite(coefficients))
    return float(np.average(1 / values[order[np.searchsorted(own[order], cells.duration)]], weights=weight))


def _autocorrelations(seen: np.ndarray) -> np.ndarray:
    """(lags, statistics) autocorrelations of each chain's deviation from the mean over chains.

    Subtracting that mean removes the effect of the moving coefficients, which all chains share.
    """
    deviation = seen - seen.mean(1, keepdims=True)
    products = [
        (deviation[lag:] * deviation[: len(deviation) - lag]).mean((0, 1)) for lag in range(len(deviation) // 2)
    ]
    return np.array(products) / np.maximum(products[0], 1e-300)


def _correlation_time(seen: np.ndarray) -> np.ndarray:
    """(statistics,) the number of stretches in which the autocorrelation falls by a factor of e."""
    correlations = _autocorrelations(seen)
    lag = np.maximum(np.cumprod(correlations > 0.3, 0).sum(0) - 1, 1)
    return lag / -np.log(np.take_along_axis(correlations, lag[None], 0)[0].clip(0.05, 0.97))


def _standard_error(seen: np.ndarray) -> np.ndarray:
    """(statistics,) the standard error of the overall mean, inflated for autocorrelation as in an AR(1) process."""
    inflation = 1 / np.tanh(0.5 / _correlation_time(seen))
    return np.sqrt(seen.var(1, ddof=1).mean(0) * inflation / math.prod(seen.shape[:2]))


def _burn_in_sweeps(seen: np.ndarray) -> int:
    """Enough sweeps to bring a first draw, which has no triangles, to within about 0.3% of the law."""
    return 2 * math.ceil(3.5 * _SWEEPS * max(_correlation_time(seen).max(), 1))
