"""The distributions from which parameters are proposed, in coordinates in which the prior is a standard normal."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from jaxepi.calibration.problem import Problem
from jaxepi.calibration.samplers.sample import Sample, resample

_KERNELS = 64
# Kernels and their centres together are a quarter wider in variance than the draws, to reach into the tails.
_KERNEL_VARIANCE, _SHRINK = 0.55, 0.84
_WIDE_SHARE, _PRIOR_SHARE = 0.07, 0.03
_POINTS_AT_ONCE = 2**13


class Cloud(NamedTuple):
    """(n, d) points with weights that sum to 1, which are worth `effective` independent draws."""

    points: np.ndarray
    weight: np.ndarray
    effective: float

    @classmethod
    def of(cls, problem: Problem, sample: Sample) -> "Cloud":
        """The parameters of a sample."""
        return cls(points_of(problem, sample.values), sample.weight, sample.effective)

    def widened(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance. That of few draws may be off or too narrow, so it is made wider."""
        mean = self.weight @ self.points
        centred, size = self.points - mean, len(mean)
        covariance = (self.weight * centred.T) @ centred * (1 + 2 * size / self.effective)
        return mean, covariance + np.eye(size) * (self.effective**-4 + 1e-14)

    def steadied(self, earlier: "Cloud") -> "Cloud":
        """A few draws estimate a covariance poorly, so they are joined by an earlier cloud, moved to their mean."""
        borrowed = min(2 * self.points.shape[1], earlier.effective)
        share = borrowed / (borrowed + self.effective)
        moved = earlier.points + (1 - share) * (self.weight @ self.points - earlier.weight @ earlier.points)
        weight = np.append((1 - share) * self.weight, share * earlier.weight)
        return Cloud(np.vstack([self.points, moved]), weight, self.effective + borrowed)


def points_of(problem: Problem, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """(draws, d) points from the values of the free parameters."""
    quantiles = [prior.quantile(np.asarray(values[name])) for name, prior in problem.priors.items()]
    return special.ndtri(np.column_stack(quantiles).clip(1e-12, 1 - 1e-12))


class _Kernels(NamedTuple):
    """Equally likely normals, with (kernels, d) means and one (d, d) lower-triangular root of their covariance."""

    share: float
    means: np.ndarray
    root: np.ndarray


@dataclass(frozen=True)
class Mixture:
    """A mixture of normals from which a generation is drawn."""

    parts: tuple[_Kernels, ...]

    @classmethod
    def around(cls, rng: np.random.Generator, cloud: Cloud | None, size: int) -> "Mixture":
        """Kernels on a cloud, with some of the prior, which bounds the weights. With no cloud, the prior alone."""
        prior = _Kernels(1.0, np.zeros((1, size)), np.eye(size))
        if cloud is None:
            return cls((prior,))
        mean, covariance = cloud.widened()
        root = np.linalg.cholesky(covariance)
        centres = mean + _SHRINK * (cloud.points[resample(rng, cloud.weight, _KERNELS)] - mean)
        return cls(
            (
                _Kernels(1 - _WIDE_SHARE - _PRIOR_SHARE, centres, math.sqrt(_KERNEL_VARIANCE) * root),
                _Kernels(_WIDE_SHARE, mean[None], 2 * root),
                prior._replace(share=_PRIOR_SHARE),
            )
        )

    def draw(self, rng: np.random.Generator, runs: int, variants: int, shared: int) -> np.ndarray:
        """(runs, variants, d) points, each from this mixture. A run's variants share the first `shared` coordinates."""
        noise = rng.standard_normal((runs, variants, self.parts[0].means.shape[1]))
        noise[..., :shared] = noise[:, :1, :shared]
        chosen = rng.choice(len(self.parts), runs, p=[part.share for part in self.parts])
        for index, part in enumerate(self.parts):
            rows = np.flatnonzero(chosen == index)
            noise[rows] = rng.choice(part.means, len(rows))[:, None] + noise[rows] @ part.root.T
        return noise

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        """At (..., d) points, the log of the prior's density over this one's."""
        flat = points.reshape(-1, points.shape[-1])
        pieces = np.array_split(flat, -(-len(flat) // _POINTS_AT_ONCE))
        logs = [np.logaddexp.reduce([_log_density(part, piece) for part in self.parts]) for piece in pieces]
        return -0.5 * (points**2).sum(-1) - np.concatenate(logs).reshape(points.shape[:-1])


def _log_density(kernels: _Kernels, points: np.ndarray) -> np.ndarray:
    """Without the constant that all normals share."""
    whiten = linalg.solve_triangular(kernels.root, np.eye(len(kernels.root)), lower=True)
    points, means = (points - kernels.means[0]) @ whiten.T, (kernels.means - kernels.means[0]) @ whiten.T
    nearness = means @ points.T - 0.5 * (means**2).sum(axis=1)[:, None]
    nearest = nearness.max(axis=0)
    summed = np.log(np.exp(nearness - nearest).mean(axis=0)) + nearest - 0.5 * (points**2).sum(axis=1)
    return summed + math.log(kernels.share) - np.log(np.diag(kernels.root)).sum()
