"""Observation models: the distribution of a measurement, given its expected value in a run."""

import inspect
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import special

_LEAST_COUNT = 1e-3
"""Expected counts are at least this, so that a run that has died out is very unlikely rather than impossible."""
_GRID, _FINEST = 256, 1e-3


class ObservationModel(Protocol):
    """A distribution of observed values. Arguments broadcast, and `shape` has the values of what it `reads`."""

    reads: tuple[str, ...]
    """Settings of the target, or names of parameters."""
    counts: bool
    """Whether it is a distribution of counts, into which rates must be turned."""

    def loss(self, observed: np.ndarray, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        """The negative log-likelihood of each value."""

    def draw(self, rng: np.random.Generator, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        """One value for each mean."""


class _Poisson(ObservationModel):
    reads, counts = (), True

    def loss(self, observed: np.ndarray, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        mean = np.maximum(mean, _LEAST_COUNT)
        return mean - observed * np.log(mean) + special.gammaln(observed + 1)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        return rng.poisson(np.maximum(mean, 0))


class _NegativeBinomial(ObservationModel):
    reads, counts = ("dispersion",), True

    def loss(self, observed: np.ndarray, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        mean, (k,) = np.maximum(mean, _LEAST_COUNT), shape
        ways = special.gammaln(observed + k) - special.gammaln(k) - special.gammaln(observed + 1)
        return k * np.log1p(mean / k) + observed * np.log1p(k / mean) - ways

    def draw(self, rng: np.random.Generator, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        return rng.negative_binomial(shape[0], shape[0] / (shape[0] + np.maximum(mean, 0)))


class _Binomial(ObservationModel):
    reads, counts = ("population",), True

    def loss(self, observed: np.ndarray, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        (size,) = shape
        chance = np.clip(mean, _LEAST_COUNT, size - _LEAST_COUNT) / size
        ways = special.gammaln(size + 1) - special.gammaln(observed + 1) - special.gammaln(size - observed + 1)
        return -observed * np.log(chance) - (size - observed) * np.log1p(-chance) - ways

    def draw(self, rng: np.random.Generator, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        return rng.binomial(np.rint(shape[0]).astype(np.int64), np.clip(mean / shape[0], 0, 1))


class _Normal(ObservationModel):
    reads, counts = ("sd",), False

    def loss(self, observed: np.ndarray, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        return 0.5 * ((observed - mean) / shape[0]) ** 2 + np.log(shape[0] * np.sqrt(2 * np.pi))

    def draw(self, rng: np.random.Generator, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        return rng.normal(mean, shape[0])


class _NormalLog(_Normal):
    """The run gives the median, which counts as at least a billionth of what was observed."""

    def loss(self, observed: np.ndarray, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        return super().loss(np.log(observed), np.log(np.maximum(mean, 1e-9 * observed)), *shape) + np.log(observed)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        return np.maximum(mean, 0) * np.exp(super().draw(rng, np.zeros_like(mean), *shape))


class OwnDensity(ObservationModel):
    """A user's `log_density(observed, expected, ...)`. It `reads` its further arguments that have no default."""

    counts = False

    def __init__(self, what: str, function: Callable[..., np.ndarray], observed: np.ndarray) -> None:
        if not callable(function):
            raise TypeError(f"{what}: log_density is a function of (observed, expected), not {function!r}.")
        arguments = list(inspect.signature(function).parameters.values())[2:]
        named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
        self.reads = tuple(each.name for each in arguments if each.default is each.empty and each.kind in named)
        self._what, self._function = what, function
        self._whole, self._size = not (observed % 1).any(), np.abs(observed).mean() or 1.0

    def loss(self, observed: np.ndarray, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        observed, mean, *others = np.broadcast_arrays(observed, mean, *shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            found = np.asarray(self._function(observed, mean, **dict(zip(self.reads, others, strict=True))), float)
        if found.shape != mean.shape or (found == np.inf).any():
            raise ValueError(
                f"{self._what}: log_density must give each value's own log density, below infinity, in an array of "
                f"the shape of its arguments, {mean.shape}. It gave the shape {found.shape}. Do not add them up."
            )
        return -found

    def draw(self, rng: np.random.Generator, mean: np.ndarray, *shape: np.ndarray) -> np.ndarray:
        """From a grid with a random offset, which is fine near the mean and reaches 100 times its size either way.

        It is of whole numbers if all that was observed is. Copies of a mean along a broadcast axis share their grid.
        """
        once = mean[tuple(slice(None) if stride else slice(1) for stride in mean.strides)]
        reach = np.arcsinh(100 / _FINEST)
        nodes = ((np.arange(_GRID) + rng.random((*once.shape, 1))) * 2 / _GRID - 1) * reach
        grid = once[..., None] + _FINEST * (np.abs(once[..., None]) + self._size) * np.sinh(nodes)
        grid = grid.round() if self._whole else grid
        loss = np.nan_to_num(self.loss(grid, once[..., None], *(x[..., None] for x in shape)), nan=np.inf)
        reached = (np.exp(loss.min(-1, keepdims=True) - loss) * np.cosh(nodes)).cumsum(-1)
        node = (reached < rng.random((*mean.shape, 1)) * reached[..., -1:]).sum(-1, keepdims=True)
        drawn = np.take_along_axis(grid, node, -1)[..., 0]
        return np.where(loss.min(-1) < 1e300, drawn, np.nan)


MODELS: dict[str, ObservationModel] = {
    "poisson": _Poisson(),
    "negative_binomial": _NegativeBinomial(),
    "binomial": _Binomial(),
    "normal": _Normal(),
    "lognormal": _NormalLog(),
}
