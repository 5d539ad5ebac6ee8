"""Adjusting a fitted layer's formation coefficients until simulations of a whole model meet its targets."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from jaxepi.network.fitting.correction import precision
from jaxepi.network.fitting.estimation import estimator_for
from jaxepi.network.fitting.feasibility import number
from jaxepi.network.fitting.fitted import FittedLayer, FittedRule
from jaxepi.network.fitting.newton_step import NewtonStep
from jaxepi.network.fitting.solution import Draw

_SLOPE_SD = 0.3  # The prior SD of the difference between the slopes in a model and those of the layer alone.
_CURVATURE = 0.2  # The assumed size of second derivatives, by which distant simulations get less weight.
_LONGEST_MOVE = 0.7


class Adjustment:
    """A search for one layer's coefficients.

    Coefficients are reparameterised by the relative change that they would make to each statistic of the layer alone.
    The Jacobian of the relative errors is then close to the identity. A locally weighted regression on all the
    simulations so far estimates the errors and that Jacobian, for a Newton step.

    Attributes:
        names: the statistics that are fitted.
    """

    def __init__(self, rule: FittedRule, model: str) -> None:
        self._specification, self._solution, self._model = rule.specification, rule.solution, model
        specification, self._dynamic = rule.specification, rule.solution.formation is not None
        self._estimator = estimator_for(specification)
        self._estimate = self._estimator.cross_section()
        if self._dynamic:
            self._estimate = self._estimator.formation(self._estimate)
        newton = NewtonStep(specification, self._estimator, self._estimate, self._dynamic)
        self._free, unit = newton.free, np.ones(len(newton.free))
        unit[~specification.of_triads] = self._estimate.unit
        self._amount = newton.amount[self._free]
        self._wanted = precision(self._amount, unit[self._free]) / self._amount
        self.names = np.array(specification.names)[self._free].tolist()
        nudges = 1e-3 * np.diag(newton.amount)[self._free]
        moves = [1e3 * newton.change(specification.targets - nudge) for nudge in nudges]
        self._moves = np.array(moves).reshape(len(nudges), len(self._free))
        self._point, self._seen = np.zeros(len(self._amount)), list[tuple[np.ndarray, ...]]()

    def layer(self) -> FittedLayer:
        """The layer at the present point."""
        solution, key = self._solution, "formation" if self._dynamic else "cross_section"
        draw: Draw = getattr(solution, key)
        draw = dataclasses.replace(draw, coefficients=draw.coefficients + self._point @ self._moves)
        if draw.profiles is not None and draw.triads is None:
            # The sampler plans its work from the mean field, if the layer alone still has one.
            with contextlib.suppress(ValueError):
                planned = self._estimator.at(self._estimate, draw.coefficients, self._dynamic).draw
                draw = dataclasses.replace(planned, expected=draw.expected, taper=draw.taper)
        changes: dict[str, Any] = {key: draw, "model": self._model}
        return FittedLayer(self._specification, dataclasses.replace(solution, **changes))

    def learn(self, values: np.ndarray, targets: np.ndarray) -> float:
        """Take a step, given simulations of the present layer.

        Returns the factor by which to multiply the number of replicates in the next round, or 0 once converged.

        Args:
            values, targets: (replicates, statistics) each run's means, with the targets scaled to its population.
        """
        fitted, mean = self._specification.targets[self._free], targets.mean(0)
        amount = self._amount * np.divide(mean, fitted, out=np.ones_like(mean), where=mean * fitted > 0)
        misses = (values - targets) / amount
        miss, noise = misses.mean(0), misses.std(0, ddof=1) / np.sqrt(len(misses)) + 0.01 * self._wanted
        # Counts are roughly exponential in their coefficients, so the regression is on the log scale.
        sign = np.where(fitted < 0, -1, 1)
        self._seen.append((self._point, sign * np.log(np.maximum(1 + sign * miss, 0.2)), noise))
        constant, slopes, error = self._regression()
        move = -np.linalg.lstsq(slopes, constant, rcond=0.02)[0]
        self._point = self._point + move * min(1, _LONGEST_MOVE / np.abs(move).max(initial=1e-9))
        if (np.abs(constant) <= 5 * self._wanted).all() and (error <= self._wanted).all():
            return 0.0
        # While the error is large, a noisy estimate of it is enough, so fewer replicates are needed.
        return float(((noise / np.maximum(0.9 * self._wanted, np.abs(constant).max() / 15)) ** 2).max())

    def missed(self) -> list[str]:
        """For a message, the statistics that the last round missed by more than 2% and three standard errors."""
        _, miss, noise = self._seen[-1]
        targets, far = self._specification.targets[self._free], np.abs(miss) > np.maximum(0.02, 3 * noise)
        return [f"{self.names[k]} = {number(targets[k])} ({np.expm1(miss[k]):+.0%})" for k in np.flatnonzero(far)]

    def _regression(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimated errors at the present point, their Jacobian, and their standard errors."""
        points, misses, noises = map(np.array, zip(*self._seen, strict=True))
        apart = points - self._point
        design, size = np.column_stack([np.ones(len(apart)), apart]), len(self._point)
        weights = 1 / (noises**2 + (_CURVATURE * (apart**2).sum(1, keepdims=True)) ** 2)
        prior = np.diag([0, *[_SLOPE_SD**-2] * size])
        covariances = np.linalg.inv(np.einsum("rs,ri,rj->sij", weights, design, design) + prior)
        found = np.einsum("sij,rj,rs->si", covariances, design, weights * (misses - apart))
        return found[:, 0], np.eye(size) + found[:, 1:], np.sqrt(covariances[:, 0, 0])
