"""Intervals for means and ratios of paired replicates."""

import numbers
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxepi import checks


def checked_level(level: float) -> float:
    """The coverage of an interval."""
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


@dataclass(frozen=True)
class Intervals:
    """Either confidence intervals for a "mean", or the range of the middle "replicates"."""

    kind: str
    level: float

    def __post_init__(self) -> None:
        checks.require_known("interval", self.kind, ("mean", "replicates"))
        checked_level(self.level)

    def ratio(self, name: str, top: np.ndarray, bottom: np.ndarray | float = 1.0) -> dict[str, float]:
        """The columns for a ratio of means, or for the mean of `top` alone."""
        bottom = np.broadcast_to(bottom, top.shape)
        ratio = top.mean() / bottom.mean() if bottom.mean() else np.nan
        if self.kind == "mean":
            return _columns(name, ratio, _delta_method(top, bottom, ratio, self.level))
        return _columns(name, ratio, self._middle(top / np.where(bottom == 0, np.nan, bottom)))

    def unstable_ratio(self, name: str, top: np.ndarray, bottom: np.ndarray) -> dict[str, float]:
        """The same where `bottom` may be near 0. If its own interval includes 0, the ratio has none."""
        ratio = top.mean() / bottom.mean() if bottom.mean() else np.nan
        if self.kind == "mean":
            return _columns(name, ratio, fieller(top, bottom, self.level))
        lower, upper = self._middle(bottom)
        if not lower * upper > 0:
            return _columns(name, ratio, (np.nan, np.nan))
        # The few replicates whose `bottom` has the other sign have passed through an infinite ratio.
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(bottom * lower > 0, top / bottom, top * lower * np.inf)
        return _columns(name, ratio, self._middle(ratios))

    def _middle(self, values: np.ndarray) -> tuple[float, float]:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            lower, upper = np.nanquantile(values, [(1 - self.level) / 2, (1 + self.level) / 2])
        return lower, upper


def fieller(top: np.ndarray, bottom: np.ndarray, level: float) -> tuple[float, float]:
    """The ratios r for which a paired t test accepts that `top - r * bottom` has mean 0, if they are an interval."""
    if len(top) < 2:
        return np.nan, np.nan
    means, t = np.array([top.mean(), bottom.mean()]), special.stdtrit(len(top) - 1, (1 + level) / 2)
    (c, b), (_, a) = np.outer(means, means) - t**2 * np.cov(top, bottom) / len(top)
    half = np.sqrt(max(b**2 - a * c, 0))
    return ((b - half) / a, (b + half) / a) if a > 0 else (np.nan, np.nan)


def _delta_method(top: np.ndarray, bottom: np.ndarray, ratio: float, level: float) -> tuple[float, float]:
    """The interval for a ratio of means, which is the paired t interval if `bottom` is constant."""
    if len(top) < 2 or np.isnan(ratio):
        return np.nan, np.nan
    error = (top - ratio * bottom).std(ddof=1) / np.sqrt(len(top)) / abs(bottom.mean())
    half = special.stdtrit(len(top) - 1, (1 + level) / 2) * error
    return ratio - half, ratio + half


def _columns(name: str, estimate: float, ends: tuple[float, float]) -> dict[str, float]:
    return {name: estimate, f"{name}_lower": ends[0], f"{name}_upper": ends[1]}
