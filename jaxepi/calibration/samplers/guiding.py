"""Looking ahead in a filter, by what an earlier pass found of the posterior given all the data.

Left alone, resampling would follow each stretch of the data in turn, and drop what only later data favour. So particles
are favoured by a factor, as in the auxiliary particle filter. It is chosen so that the resampled ones have the
posterior's mean and covariance in their fixed parameters, and its mean in their present state. Their weights are
divided by the factor, so it changes the variance of estimates and not their target.
"""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
from scipy import linalg

from jaxepi.calibration.problem import ObservedModel
from jaxepi.calibration.samplers.sample import Sample
from jaxepi.calibration.simulator import ModelSimulator

_WIDER, _FURTHEST, _RIDGE = 1.3, 2.0, 3.0
_NEWTON_STEPS = 5
_MOST_STATES, _LONGEST_SHIFT = 12, 1.5


class Aim(NamedTuple):
    """What is known of the posterior, from `effective` draws: its parameters' moments, and its `Sample.means`."""

    mean: np.ndarray
    covariance: np.ndarray
    states: Mapping[str, np.ndarray]
    effective: float


def states_of(problem: ObservedModel, sample: Sample, since: int) -> dict[str, np.ndarray]:
    """(draws, steps) values after step `since` that bear on a run's future: its walks, and outputs other than flows."""
    simulator = cast(ModelSimulator, problem.simulator)
    found = {name: np.nan_to_num(x) for name, x in sample.series_after(since, simulator.stocks[:_MOST_STATES]).items()}
    if problem.walks:
        paths = sample.lineage_after(since).at(np.arange(since, sample.time) + 1).paths
        found |= {name: walk.scaled(paths[name]) for name, walk in problem.walks.items()}
    if sample.replicates == 1:
        return found
    return {name: x.reshape(len(sample), sample.replicates, -1).mean(1) for name, x in found.items()}


class Guide:
    """A `Favour` for one pass.

    Args:
        problem: what is filtered.
        points: (particles, d) the first draws, where the prior is a standard normal.
        log_ratio: (particles,) the log of the prior over the proposal.
        aim: None to keep to the proposal.

    Attributes:
        unevenness: by step so far, its share of the log of the particles over their effective number at the next stop.
    """

    def __init__(self, problem: ObservedModel, points: np.ndarray, log_ratio: np.ndarray, aim: Aim | None) -> None:
        self._problem, self._base, self._aim = problem, -log_ratio, aim
        self.unevenness: list[float] = []
        if aim:
            root = np.linalg.cholesky(aim.covariance)
            z = linalg.solve_triangular(root, (points - aim.mean).T, lower=True).T
            normal = np.random.default_rng(0).standard_normal((4000, z.shape[1])) * np.sqrt(_WIDER)
            self._features = _features(z) - _features(np.vstack([normal, -normal])).mean(0)
            self._points = z.clip(-5, 5)
            self._tilt = np.zeros(self._features.shape[1])

    def __call__(self, sample: Sample) -> np.ndarray:
        factor = self._base[sample.family]
        if self._aim:
            factor += self._for_parameters(sample.family, _shares(sample.log_weight + factor))
            if any(len(means) >= sample.time for means in self._aim.states.values()):
                factor += self._for_state(sample, _shares(sample.log_weight + factor), self._aim)
        weight, steps = _shares(sample.log_weight + factor), sample.time - len(self.unevenness)
        self.unevenness += [np.log(len(weight) * weight @ weight) / steps] * steps
        return factor

    def _for_parameters(self, family: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """An exponential tilt that is quadratic in the parameters, by a few steps of Newton's method from the last."""
        total = np.bincount(family, weight, len(self._base))
        alive = np.flatnonzero(total)
        features, log_total, before = self._features[alive], np.log(total[alive]), self._tilt
        for _ in range(_NEWTON_STEPS):
            share = _shares(log_total + features @ self._tilt)
            # With few families left the moments are noisy, so the ridge penalty grows as their effective number falls.
            ridge, mean = _RIDGE * (share @ share), share @ features
            scaled = (features - mean) * np.sqrt(share)[:, None]
            curvature = scaled.T @ scaled + ridge * np.eye(len(mean))
            step = np.linalg.solve(curvature, mean + ridge * (self._tilt - before))
            self._tilt = self._tilt - step / max(1, size := np.sqrt(step @ curvature @ step))
            if size < 0.5:
                break
        total[alive] = features @ self._tilt
        return total[family]

    def _for_state(self, sample: Sample, weight: np.ndarray, aim: Aim) -> np.ndarray:
        """A linear tilt that moves the mean of the state, and not that of the parameters."""
        states = states_of(self._problem, sample, sample.time - 1)
        names = [name for name in aim.states if name in states and np.ptp(states[name])]
        both = np.vstack([self._points.take(sample.family, 0).T, *(states[name].T for name in names)])
        size, mean = len(aim.mean), both @ weight
        both -= mean[:, None]
        covariance = (both * weight) @ both.T
        shift = np.append(np.zeros(size), [aim.states[name][sample.time - 1] for name in names] - mean[size:])
        slope = np.linalg.solve(covariance + np.diag(0.02 * np.diag(covariance) + 1e-12), shift)
        # The aim is noisy, so a shift is shrunk by what noise alone would give.
        squared = max(float(slope @ shift), 1e-12)
        scale = min(max(1 - len(names) / (aim.effective * squared), 0), _LONGEST_SHIFT / np.sqrt(squared))
        reach = _FURTHEST * scale * np.sqrt(squared)
        return (scale * slope @ both).clip(-reach, reach)


def _features(z: np.ndarray) -> np.ndarray:
    """The linear and quadratic terms of standardised points, of which those beyond a usual distance are drawn in.

    A tilt that went on growing into the tails would leave rare particles there, with huge weights.
    """
    z = z / np.sqrt(np.maximum((z**2).sum(1, keepdims=True) / (z.shape[1] + 1), 1))
    i, j = np.triu_indices(z.shape[1])
    return np.hstack([z, z[:, i] * z[:, j]])


def _shares(log_weight: np.ndarray) -> np.ndarray:
    weight = np.exp(log_weight - log_weight.max())
    return weight / weight.sum()
