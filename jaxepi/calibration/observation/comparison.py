"""One target against runs: the expected value of each observation, and the loss.

Time is continuous here: step `t` covers the stretch from `t - 1` to `t`, with its events spread evenly. So a week
need not hold a whole number of steps, and the loss changes smoothly with the start date.
"""

import copy
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxepi.calibration.observation.data import SETTINGS
from jaxepi.calibration.observation.grouping import Grouped
from jaxepi.calibration.priors import START
from jaxepi.dates import in_steps

Values = Mapping[str, np.ndarray]
"""Parameter values by name. Each broadcasts to (runs, variants).

The variants of a run differ only in parameters of observation, such as a reporting fraction, so they share one run.
"""

_SETTLED_SHARE = 0.2


class Curves(NamedTuple):
    """Running totals from time 0, each (runs, groups, steps + 1).

    Attributes:
        total: of the output.
        exposure: of the people at risk; or with no denominator, of the steps at which the output is defined.
    """

    total: np.ndarray
    exposure: np.ndarray


class Comparison:
    """A target for runs of a given number of steps, each `step_days` long."""

    def __init__(self, grouped: Grouped, steps: int, step_days: float) -> None:
        target, self._members = grouped
        self.target, self.rows = target, target.rows
        self.observed = self.rows["value"].to_numpy()
        self.group_of_row, self.groups = self.rows["group"].factorize()
        self._step_days, self._lags = step_days, target.lags
        if target.lags is not None and target.dated:
            # A lag in days is shared between the whole steps on either side of it.
            lag = in_steps(np.arange(len(target.lags)), step_days)
            self._lags = np.maximum(1 - np.abs(np.arange(lag[-1] + 2)[:, None] - lag), 0) @ target.lags
        self.model = target.model
        outputs = filter(None, (target.output, target.denominator))
        self.read = [column for output in outputs for column in self.columns(output)]

        opening = 1 if target.incidence else steps - max(round(_SETTLED_SHARE * steps), 1) + 1
        self._first = self.rows["first"].fillna(opening).to_numpy()
        self._last = self.rows["last"].fillna(steps).to_numpy()
        self._skipped = 0
        self._settings = {name: _ByRow(self.rows[name].tolist()) for name in SETTINGS if name in self.rows}
        # The mean and the standard deviation of a gamma delay, by group.
        self._gamma = []
        if self._settings.pop("delay_sd", None):
            firsts, _ = self.rows.drop_duplicates("group"), self._settings.pop("delay")
            self._gamma = [_ByRow(firsts[name].tolist()) for name in ("delay", "delay_sd")]
        ones = np.ones(len(self.rows))
        population = self._settings["population"].numbers if "population" in self._settings else ones
        self._people = target.per * ones if target.per else population
        # Rates are turned into the counts behind them, for the observation models that are distributions of counts.
        self._count_of_one = population / target.per if target.per and self.model and self.model.counts else ones

    def part(self, rows: np.ndarray, skipped: int) -> "Comparison":
        """The loss of some rows, against series that lack their first `skipped` steps."""
        part = copy.copy(self)
        for name in ("observed", "group_of_row", "_first", "_last", "_people", "_count_of_one"):
            setattr(part, name, getattr(self, name)[rows])
        part._settings, part._skipped = {name: each.part(rows) for name, each in self._settings.items()}, skipped
        return part

    def longest_delay(self, values: Values) -> int:
        """How many steps before its window an observation still depends on."""
        if not self._gamma:
            return 0 if self._lags is None else len(self._lags)
        mean, sd = self._gamma_in_steps(values)
        return int(np.max(mean + 5 * sd + 14 * sd**2 / mean)) + 2  # which leaves out under a millionth

    def columns(self, output: str) -> list[str]:
        """The series that hold an output for the target's groups."""
        return [column for group in self.groups for column in self._parts(output, group)]

    def stack(self, series: Mapping[str, np.ndarray], output: str) -> np.ndarray:
        """(runs, groups, steps) values of an output."""
        sums = [sum(series[column].astype(float) for column in self._parts(output, group)) for group in self.groups]
        return np.stack(sums, axis=1)

    def curves(self, series: Mapping[str, np.ndarray], replicates: int = 1) -> Curves:
        """Running totals of (runs, steps) series, each pooled over `replicates` consecutive runs."""
        output = self.stack(series, self.target.output)
        defined = np.isfinite(output)  # a mean over an empty group is NaN
        exposure = defined * (self.stack(series, self.target.denominator) if self.target.denominator else 1.0)

        def running(values: np.ndarray) -> np.ndarray:
            return _running(
                values.reshape(-1, replicates, *values.shape[1:]).mean(axis=1) if replicates > 1 else values
            )

        if self._lags is not None:
            # Before step 1 there are no events, and levels are those of step 1.
            output = _delayed(np.where(defined, output, 0), self._lags, held=not self.target.incidence)
            exposure, defined = _delayed(exposure, self._lags, held=True), np.bool_(True)

        return Curves(running(np.where(defined, output, 0)), running(exposure))

    def window(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Where each observation begins and ends, in steps since the start; each broadcasts like `expected`."""
        delay = self._settings["delay"].resolve(values) if "delay" in self._settings else 0
        if not self.target.dated:
            return self._first - 1 - self._skipped - delay, self._last - self._skipped - delay
        start = values[START][..., None] + delay
        begin, end = (in_steps(day - start, self._step_days) - self._skipped for day in (self._first, self._last + 1))
        return begin, end

    def expected(self, curves: Curves, values: Values) -> np.ndarray:
        """(runs, variants, rows) expected values in the units observed; NaN where there is nobody to observe.

        Before step 1 there are no events, and levels are those of step 1.
        """
        background = self._settings["background"].resolve(values) if "background" in self._settings else 0
        return self._of_epidemic(curves, values) + background

    def _of_epidemic(self, curves: Curves, values: Values) -> np.ndarray:
        begin, end = self.window(values)
        if self._gamma:
            curves = self._after_gamma_delay(curves, values)
        if self.target.incidence:
            amount = self._at(curves.total, np.maximum(end, 0)) - self._at(curves.total, np.maximum(begin, 0))
            if not self.target.denominator:
                return amount * self._settings["fraction"].resolve(values)
            amount = amount * (end - begin)
        else:
            amount = self._at(curves.total, end) - self._at(curves.total, begin)
        exposure = self._at(curves.exposure, end) - self._at(curves.exposure, begin)
        level = amount / np.where(exposure > 0, exposure, np.nan)
        return level * self._people * self._settings["fraction"].resolve(values)

    def loss(self, expected: np.ndarray, values: Values) -> np.ndarray:
        """(runs, variants) losses; infinite where there is nobody to observe."""
        if self.model is None:
            return np.apply_along_axis(self._own_loss, -1, expected)
        return self.losses(expected, values).sum(axis=-1)

    def losses(self, expected: np.ndarray, values: Values) -> np.ndarray:
        """The same for each row, under an observation model."""
        assert self.model is not None
        scale = self._count_of_one
        loss = self.model.loss(self.observed * scale, expected * scale, *self._shape(values))
        return np.where(np.isnan(loss), np.inf, loss)

    def least_variance(self, expected: np.ndarray) -> np.ndarray:
        """The Poisson variance of each value, without any overdispersion; 0 unless the values are counts."""
        return np.maximum(expected, 0) / self._count_of_one * bool(self.model and self.model.counts)

    def observe(self, rng: np.random.Generator, expected: np.ndarray, values: Values, copies: int = 1) -> np.ndarray:
        """(runs, copies, rows) values as they might be observed, of (runs, 1, rows) that are expected."""
        if self.target.observation and not self.model:
            raise ValueError(
                f"Target {self.target.name!r} has a log_density of your own, which is not saved. "
                "Fit it again, with near= this one."
            )
        shape = (len(expected), copies, expected.shape[-1])
        if self.model is None:
            return np.broadcast_to(expected, shape)
        mean = np.broadcast_to(np.nan_to_num(expected) * self._count_of_one, shape)
        return np.where(
            np.isnan(expected), np.nan, self.model.draw(rng, mean, *self._shape(values)) / self._count_of_one
        )

    def _gamma_in_steps(self, values: Values) -> list[np.ndarray]:
        return [each.resolve(values) / (self._step_days if self.target.dated else 1) for each in self._gamma]

    def _after_gamma_delay(self, curves: Curves, values: Values) -> Curves:
        """(runs, variants, groups, steps + 1) running totals. A delay is shared between the two steps around it."""
        mean, sd = (x[..., None] for x in self._gamma_in_steps(values))
        shape, lags = (mean / sd) ** 2, np.arange(min(self.longest_delay(values), curves.total.shape[-1]) + 1)
        scaled = lags * shape / mean
        integral = lags * special.gammainc(shape, scaled) - mean * special.gammainc(shape + 1, scaled)
        shares = np.diff(np.diff(integral), prepend=0)  # of the integral of the distribution function

        def delayed(running: np.ndarray, *, held: bool) -> np.ndarray:
            return _running(_delayed(np.diff(running)[:, None], shares, held=held))

        levels = self.target.denominator or not self.target.incidence
        exposure = delayed(curves.exposure, held=True) if levels else curves.exposure
        return Curves(delayed(curves.total, held=not self.target.incidence), exposure)

    def _parts(self, output: str, group: str) -> list[str]:
        return [f"{output}_{level}" for level in self._members[group]] if self.target.by else [output]

    def _at(self, running: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Running totals at any time, interpolated linearly between steps and extrapolated beyond the ends."""
        groups, length = running.shape[-2:]
        step = np.clip(np.floor(time), 0, length - 2).astype(np.intp)
        run = np.arange(running.size // (groups * length)).reshape(len(running), -1, 1)
        index = (run * groups + self.group_of_row) * length + step
        before = running.take(index)
        return before + (time - step) * (running.take(index + 1) - before)

    def _shape(self, values: Values) -> list[np.ndarray]:
        names = self.model.reads if self.model else ()
        return [self._settings[x].resolve(values) if x in self._settings else values[x][..., None] for x in names]

    def _own_loss(self, simulated: np.ndarray) -> float:
        assert self.target.loss is not None
        if np.isnan(simulated).any():
            return np.inf
        loss = np.asarray(self.target.loss(self.observed.copy(), simulated), float)
        if loss.ndim or not loss > -np.inf:
            raise ValueError(
                f"The loss of target {self.target.name!r} must return one number that is not NaN, but it gave "
                f"{loss} for the simulated values {simulated}."
            )
        return float(loss)


def _running(values: np.ndarray) -> np.ndarray:
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, -1, out=totals[..., 1:])
    return totals


def _delayed(values: np.ndarray, shares: np.ndarray, *, held: bool) -> np.ndarray:
    """Series as they are observed after a delay. Before their start they are 0, or else `held` at their first value."""
    steps, before = values.shape[-1], values[..., :1] * held
    change, delayed = values - before, before + np.zeros((*shares.shape[:-1], steps))
    for lag in range(min(shares.shape[-1], steps)):
        delayed[..., lag:] += shares[..., lag : lag + 1] * change[..., : steps - lag]
    return delayed


class _ByRow:
    """A number for each row of a target, some of which are the values of parameters."""

    def __init__(self, entries: list[float | str]) -> None:
        self.numbers = np.array([0.0 if isinstance(entry, str) else entry for entry in entries])
        self._names = list(dict.fromkeys(entry for entry in entries if isinstance(entry, str)))
        self._rows = np.array([[entry == name for entry in entries] for name in self._names], float)

    def part(self, rows: np.ndarray) -> "_ByRow":
        part = copy.copy(self)
        part.numbers, part._rows = self.numbers[rows], self._rows[:, rows] if self._names else self._rows
        return part

    def resolve(self, values: Values) -> np.ndarray:
        if not self._names:
            return self.numbers
        named = np.stack(np.broadcast_arrays(*(values[name] for name in self._names)), axis=-1)
        return self.numbers + named @ self._rows
