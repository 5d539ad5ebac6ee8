"""One target against runs: the expected value of each observation, and the loss.

Time is continuous here: step `t` covers the stretch from `t - 1` to `t`, with its events spread evenly. So a week
need not hold a whole number of steps, and the loss changes smoothly with the start date.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxepi.calibration.observation.distributions import MODELS
from jaxepi.calibration.observation.grouping import Grouped
from jaxepi.calibration.observation.targets import SETTINGS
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
        self.model = None if target.observation is None else MODELS[target.observation]

        opening = 1 if target.incidence else steps - max(round(_SETTLED_SHARE * steps), 1) + 1
        self._first = self.rows["first"].fillna(opening).to_numpy()
        self._last = self.rows["last"].fillna(steps).to_numpy()
        self._settings = {name: _ByRow(self.rows[name].tolist()) for name in SETTINGS if name in self.rows}
        population = self._settings["population"].numbers if "population" in self._settings else None
        self._people = target.per or (1.0 if population is None else population)
        # Rates are turned into the counts behind them, for the observation models that are distributions of counts.
        counted = target.per and population is not None and target.observation != "normal"
        self._count_of_one = population / target.per if counted else 1.0  # type: ignore[operator]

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
            pooled = values.reshape(-1, replicates, *values.shape[1:]).mean(axis=1)
            return np.pad(pooled.cumsum(axis=-1), ((0, 0), (0, 0), (1, 0)))

        if self._lags is not None:
            # Before step 1 there are no events, and levels are those of step 1.
            output = _delayed(np.where(defined, output, 0), self._lags, held=not self.target.incidence)
            exposure, defined = _delayed(exposure, self._lags, held=True), np.bool_(True)

        return Curves(running(np.where(defined, output, 0)), running(exposure))

    def window(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Where each observation begins and ends, in steps since the start; each broadcasts like `expected`."""
        delay = self._settings["delay"].resolve(values) if "delay" in self._settings else 0
        if not self.target.dated:
            return self._first - 1 - delay, self._last - delay
        start = values[START][..., None] + delay
        return in_steps(self._first - start, self._step_days), in_steps(self._last + 1 - start, self._step_days)

    def expected(self, curves: Curves, values: Values) -> np.ndarray:
        """(runs, variants, rows) expected values in the units observed; NaN where there is nobody to observe.

        Before step 1 there are no events, and levels are those of step 1.
        """
        background = self._settings["background"].resolve(values) if "background" in self._settings else 0
        return self._of_epidemic(curves, values) + background

    def _of_epidemic(self, curves: Curves, values: Values) -> np.ndarray:
        begin, end = self.window(values)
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
        loss = self.model.loss(self.observed * scale, expected * scale, self._shape(values))
        return np.where(np.isnan(loss), np.inf, loss)

    def least_variance(self, expected: np.ndarray) -> np.ndarray:
        """The Poisson variance of each value, without any overdispersion; 0 unless the values are counts."""
        return np.maximum(expected, 0) / self._count_of_one * (self.target.observation not in (None, "normal"))

    def variance(self, expected: np.ndarray, values: Values) -> np.ndarray:
        """The variance that observation adds to each expected value."""
        if self.model is None:
            return np.zeros_like(expected)
        return self.model.variance(expected * self._count_of_one, self._shape(values)) / self._count_of_one**2

    def observe(self, rng: np.random.Generator, expected: np.ndarray, values: Values) -> np.ndarray:
        """Expected values with the noise of observation."""
        if self.model is None:
            return expected
        drawn = self.model.draw(rng, np.nan_to_num(expected) * self._count_of_one, self._shape(values))
        return np.where(np.isnan(expected), np.nan, drawn / self._count_of_one)

    def _parts(self, output: str, group: str) -> list[str]:
        return [f"{output}_{level}" for level in self._members[group]] if self.target.by else [output]

    def _at(self, running: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Running totals at any time, interpolated linearly between steps and extrapolated beyond the ends."""
        runs, groups, length = running.shape
        step = np.clip(np.floor(time), 0, length - 2).astype(np.intp)
        index = (np.arange(runs)[:, None, None] * groups + self.group_of_row) * length + step
        before = running.take(index)
        return before + (time - step) * (running.take(index + 1) - before)

    def _shape(self, values: Values) -> np.ndarray:
        setting = self.model and self.model.setting
        return self._settings[setting].resolve(values) if setting else np.ones(())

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


def _delayed(values: np.ndarray, lags: np.ndarray, *, held: bool) -> np.ndarray:
    """Series as they are observed after a delay. Before their start they are 0, or else `held` at their first value."""
    steps = values.shape[-1]
    lag = np.arange(steps) - np.arange(steps)[:, None]
    shares = np.pad(lags, (0, steps))[lag.clip(0)] * (lag >= 0)
    shares[0] += held * (lags.sum() - shares.sum(0))
    return values @ shares


class _ByRow:
    """A number for each row of a target, some of which are the values of parameters."""

    def __init__(self, entries: list[float | str]) -> None:
        self.numbers = np.array([0.0 if isinstance(entry, str) else entry for entry in entries])
        self._names = list(dict.fromkeys(entry for entry in entries if isinstance(entry, str)))
        self._rows = np.array([[entry == name for entry in entries] for name in self._names], float)

    def resolve(self, values: Values) -> np.ndarray:
        if not self._names:
            return self.numbers
        named = np.stack(np.broadcast_arrays(*(values[name] for name in self._names)), axis=-1)
        return self.numbers + named @ self._rows
