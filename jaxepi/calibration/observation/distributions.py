"""Observation models: the distribution of a measurement, given its expected value in a run."""

from typing import Protocol

import numpy as np
from scipy import special

_LEAST_COUNT = 1e-3
"""Expected counts are at least this, so that a run that has died out is very unlikely rather than impossible."""


class ObservationModel(Protocol):
    """A distribution of observed values. Arguments broadcast, and `shape` is the value of the target's `setting`."""

    setting: str | None

    def loss(self, observed: np.ndarray, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """The negative log-likelihood of each value."""

    def variance(self, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """The variance of each value."""

    def draw(self, rng: np.random.Generator, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """One value for each mean."""


class _Poisson:
    setting: str | None = None

    def loss(self, observed: np.ndarray, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        mean = np.maximum(mean, _LEAST_COUNT)
        return mean - observed * np.log(mean) + special.gammaln(observed + 1)

    def variance(self, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return mean

    def draw(self, rng: np.random.Generator, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return rng.poisson(np.maximum(mean, 0))


class _NegativeBinomial:
    setting: str | None = "dispersion"

    def loss(self, observed: np.ndarray, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        mean = np.maximum(mean, _LEAST_COUNT)
        ways = special.gammaln(observed + shape) - special.gammaln(shape) - special.gammaln(observed + 1)
        return shape * np.log1p(mean / shape) + observed * np.log1p(shape / mean) - ways

    def variance(self, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return mean + mean**2 / shape

    def draw(self, rng: np.random.Generator, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return rng.negative_binomial(shape, shape / (shape + np.maximum(mean, 0)))


class _Binomial:
    setting: str | None = "population"

    def loss(self, observed: np.ndarray, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        chance = np.clip(mean, _LEAST_COUNT, shape - _LEAST_COUNT) / shape
        ways = special.gammaln(shape + 1) - special.gammaln(observed + 1) - special.gammaln(shape - observed + 1)
        return -observed * np.log(chance) - (shape - observed) * np.log1p(-chance) - ways

    def variance(self, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return np.maximum(mean * (1 - mean / shape), 0)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return rng.binomial(np.rint(shape).astype(np.int64), np.clip(mean / shape, 0, 1))


class _Normal:
    setting: str | None = "sd"

    def loss(self, observed: np.ndarray, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return 0.5 * ((observed - mean) / shape) ** 2 + np.log(shape * np.sqrt(2 * np.pi))

    def variance(self, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return shape**2 + np.zeros_like(mean)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return rng.normal(mean, shape)


MODELS: dict[str, ObservationModel] = {
    "poisson": _Poisson(),
    "negative_binomial": _NegativeBinomial(),
    "binomial": _Binomial(),
    "normal": _Normal(),
}
