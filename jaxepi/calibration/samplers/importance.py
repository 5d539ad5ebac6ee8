"""Weighted particles for importance sampling, in coordinates in which the prior is a standard normal.

Every run of every generation stays a particle, weighted against the mixture of all the proposals so far (adaptive
multiple importance sampling). Each run is observed in several variants, which differ only in the parameters that need
no new simulation.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

_KERNELS = 32
# Kernels and their centres together are a third wider in variance than the particles, to reach into the tails.
_KERNEL_VARIANCE, _SHRINK = 0.6, 0.85
_WIDE_SHARE, _PRIOR_SHARE = 0.1, 0.05
_POINTS_AT_ONCE = 2**15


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
    def prior(cls, size: int) -> "Mixture":
        """The prior itself."""
        return cls((_Kernels(1.0, np.zeros((1, size)), np.eye(size)),))

    @classmethod
    def around(cls, rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, least: float) -> "Mixture":
        """Kernels on (n, d) weighted points, at least `least` wide. Part of it is the prior, which bounds weights."""
        size = points.shape[1]
        mean = weights @ points
        covariance = (weights * (points - mean).T) @ (points - mean) + least**2 * np.eye(size)
        root = np.linalg.cholesky(covariance)
        centres = mean + _SHRINK * (points[resample(rng, weights, _KERNELS)] - mean)
        return cls(
            (
                _Kernels(1 - _WIDE_SHARE - _PRIOR_SHARE, centres, math.sqrt(_KERNEL_VARIANCE) * root),
                _Kernels(_WIDE_SHARE, mean[None], 2 * root),
                _Kernels(_PRIOR_SHARE, np.zeros((1, size)), np.eye(size)),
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

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """At (..., d) points, without the constant that all normals share."""
        flat = points.reshape(-1, points.shape[-1])
        pieces = np.array_split(flat, -(-len(flat) // _POINTS_AT_ONCE))
        logs = [np.logaddexp.reduce([_log_density(part, piece) for part in self.parts]) for piece in pieces]
        return np.concatenate(logs).reshape(points.shape[:-1])


def _log_density(kernels: _Kernels, points: np.ndarray) -> np.ndarray:
    whiten = linalg.solve_triangular(kernels.root, np.eye(len(kernels.root)), lower=True)
    points, means = (points - kernels.means[0]) @ whiten.T, (kernels.means - kernels.means[0]) @ whiten.T
    nearness = means @ points.T - 0.5 * (means**2).sum(axis=1)[:, None]
    nearest = nearness.max(axis=0)
    summed = np.log(np.exp(nearness - nearest).mean(axis=0)) + nearest - 0.5 * (points**2).sum(axis=1)
    return summed + math.log(kernels.share) - np.log(np.diag(kernels.root)).sum()


class Particles:
    """All the runs so far.

    Attributes:
        points: (runs, variants, d).
        losses: (runs, variants).
    """

    def __init__(self, variants: int, size: int) -> None:
        self.points, self.losses = np.empty((0, variants, size)), np.empty((0, variants))
        self._proposals: list[Mixture] = []
        self._log_mixture = np.empty((0, variants))

    def add(self, proposal: Mixture, points: np.ndarray, losses: np.ndarray) -> None:
        """Take in a generation. All generations are of one size."""
        if self._proposals:
            self._log_mixture = np.logaddexp(self._log_mixture, proposal.log_density(self.points))
        self._proposals.append(proposal)
        mixture = np.logaddexp.reduce([each.log_density(points) for each in self._proposals])
        self._log_mixture = np.concatenate([self._log_mixture, mixture])
        self.points, self.losses = np.concatenate([self.points, points]), np.concatenate([self.losses, losses])
        self._log_ratio = -0.5 * (self.points**2).sum(axis=-1) - self._log_mixture

    def weights(self, temperature: float) -> np.ndarray:
        """(runs, variants) weights that sum to 1, for the prior times `exp(-loss / temperature)`."""
        return special.softmax(self._log_ratio - (self.losses - self.losses.min()) / temperature)

    def effective(self, temperature: float) -> float:
        """The effective number of independent runs."""
        return float(1 / (self.weights(temperature).sum(axis=1) ** 2).sum())

    def log_likelihood(self) -> float:
        """The log of the mean, over the prior, of `exp(-loss)`."""
        return float(special.logsumexp(self._log_ratio - self.losses) + np.log(len(self._proposals) / self.losses.size))

    def coolest(self, floor: float, effective: float) -> float:
        """The lowest temperature from `floor` up with `effective` effective runs, or nearly as many as any has."""
        if floor > 0 and self.effective(floor) >= effective:
            return floor
        excess = self.losses[np.isfinite(self.losses)] - self.losses.min()
        excess = excess[excess > 0] if excess.any() else np.ones(1)
        low = floor or excess.min() / 100
        ladder = np.geomspace(low, max(10 * np.median(excess), low), 24)
        sizes = np.array([self.effective(temperature) for temperature in ladder])
        effective = min(effective, 0.9 * sizes.max())
        rung = int(np.argmax(sizes >= effective))
        cold, warm = ladder[max(rung - 1, 0)], ladder[rung]
        for _ in range(6):
            middle = math.sqrt(cold * warm)
            cold, warm = (cold, middle) if self.effective(middle) >= effective else (middle, warm)
        return float(warm)


def resample(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """Row numbers in proportion to their weights, by systematic resampling."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, (rng.random() + np.arange(count)) / count * ends[-1]).clip(max=len(weights) - 1)
