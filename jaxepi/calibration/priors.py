"""The range of a calibrated parameter: its prior, and the scale on which it is searched."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from jaxepi import checks, dates
from jaxepi.arrays.kinds import Distribution
from jaxepi.dates import Date

START = "start_date"
"""The parameter that stands for the date of step 1. Inside, it is a number of days since 1970."""

LEVELS = np.linspace(0.005, 0.995, 100)
"""Those at which a result keeps the quantiles of each prior."""

_TAIL = 0.0005
"""The share of a prior that the search leaves out at an end where it has no bound or no finite density."""


GivenPrior: TypeAlias = "tuple[float, float] | Distribution"
StartDate: TypeAlias = Date | tuple[Date, Date] | None
"""The date of step 1, or the earliest and the latest that it could be."""


@dataclass(frozen=True)
class Prior:
    """What is known about one parameter before seeing the data.

    Attributes:
        low: the least value searched.
        high: the greatest.
        distribution: a frozen SciPy distribution, or None for uniform on the scale of the search.
        dated: whether values are days since 1970.
    """

    low: float
    high: float
    distribution: "Distribution | None" = None
    dated: bool = False

    @property
    def logarithmic(self) -> bool:
        """Whether the search runs on a log scale, as it does for a positive range of a factor of ten or more."""
        return not self.dated and self.low > 0 and self.high >= 10 * self.low * (1 - 1e-9)

    def at_position(self, position: np.ndarray) -> np.ndarray:
        """The values at positions from 0 (`low`) to 1 (`high`) on the scale of the search."""
        if self.logarithmic:
            values = self.low * (self.high / self.low) ** position
        else:
            values = self.low + position * (self.high - self.low)
        return np.clip(values, self.low, self.high)

    def position(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `at_position`."""
        if self.logarithmic:
            return np.log(values / self.low) / math.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)

    def at_quantile(self, quantile: np.ndarray) -> np.ndarray:
        """The values below which these shares of the prior lie."""
        if self.distribution is None:
            return self.at_position(quantile)
        return self.distribution.ppf(np.clip(quantile, 1e-12, 1 - 1e-12))

    def quantile(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `at_quantile`."""
        return self.position(values) if self.distribution is None else self.distribution.cdf(values)

    def penalty(self, values: np.ndarray) -> np.ndarray | float:
        """What the prior adds to the loss of the search: its negative log density, or nothing for plain bounds."""
        return 0.0 if self.distribution is None else -self.distribution.logpdf(values)

    def support(self) -> tuple[float, float]:
        """The least and greatest values that a posterior can draw."""
        if self.distribution is None:
            return self.low, self.high
        # A truncation at 0 or 1 comes back from SciPy a rounding error away.
        low, high = (
            float(round(x) if math.isfinite(x) and abs(x - round(x)) < 1e-14 else x)
            for x in self.distribution.support()
        )
        return low, high

    def __str__(self) -> str:
        if self.dated:
            return f"uniform({dates.from_days(self.low):%Y-%m-%d}, {dates.from_days(self.high):%Y-%m-%d})"
        if self.distribution is None:
            return f"{'log-' * self.logarithmic}uniform({self.low:g}, {self.high:g})"
        given = self.distribution
        arguments = [f"{x:g}" for x in given.args] + [f"{key}={x:g}" for key, x in given.kwds.items()]
        return f"{given.dist.name}({', '.join(arguments)})"


@dataclass(frozen=True)
class Wander:
    """A parameter that changes by chance over time, for the `priors` of `particle_filter` and `posterior`.

    It takes a random walk: on a log scale, unless it may be negative. It is reflected at the bounds of its prior.

    Args:
        start: the prior of its first value, as bounds or a frozen SciPy distribution.
        sd: the standard deviation of a move, so that 0.1 is about 10%. Or the name of a parameter, to fit it.
        every: the steps between moves.

    Examples:
        >>> model = je.models.si_vital(size=100)
        >>> prevalence = je.Target("i_num", {5: 14, 10: 17, 15: 19, 20: 20})
        >>> priors = {"inf_prob": je.Wander((0.05, 0.3), sd=0.1, every=5)}
        >>> followed = je.particle_filter(model, prevalence, priors, particles=100)
        >>> path = followed.smoothed.query("output == 'inf_prob'")
    """

    start: GivenPrior
    sd: float | str
    every: int = 7

    def __post_init__(self) -> None:
        checks.whole_number("every", self.every, low=1)
        if not isinstance(self.sd, str):
            checks.positive("sd", self.sd)


Priors: TypeAlias = Mapping[str, "GivenPrior | Wander"]


def prior_from(name: str, given: Any) -> Prior:
    """The prior that a user means by a pair of bounds or a frozen SciPy distribution."""
    if all(hasattr(given, attribute) for attribute in ("dist", "logpdf", "ppf")):
        low, high = (
            float(end if np.isfinite(end) and np.isfinite(given.logpdf(end)) else given.ppf(quantile))
            for end, quantile in zip(given.support(), (_TAIL, 1 - _TAIL), strict=True)
        )
        if not low < high:
            raise ValueError(f"The prior of {name!r} is not a valid distribution: check its arguments.")
        return Prior(low, high, given)
    if not (isinstance(given, tuple | list) and len(given) == 2 and all(isinstance(x, numbers.Real) for x in given)):
        raise TypeError(
            f"Parameter {name!r} needs bounds, such as (0.01, 0.5), or a continuous SciPy distribution, such as "
            f"scipy.stats.beta(2, 8), not {given!r}. To fix it at one value, put it in params=."
        )
    low, high = map(float, given)
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"The bounds of {name!r} must be finite, with the lower one first, not {tuple(given)}.")
    return Prior(low, high)


def start_from(given: StartDate) -> float | Prior | None:
    """The date of step 1 in days since 1970, or its prior if a pair of dates is given."""
    if given is None:
        return None
    if not isinstance(given, tuple | list):
        return dates.day_of(given, "start_date")
    days = dates.to_days(dates.parse(given, "start_date"))
    if len(days) != 2 or not days[0] < days[1]:
        raise ValueError(
            f"start_date must be one date, or the earliest and the latest that it could be, not {given!r}."
        )
    return Prior(float(days[0]), float(days[1]), dated=True)
