"""What was observed, and how it relates to an output of a model."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi import bands, checks, dates
from jaxepi.arrays.kinds import Distribution
from jaxepi.calibration.observation.data import SETTINGS, TargetData
from jaxepi.calibration.observation.distributions import MODELS, OwnDensity
from jaxepi.calibration.observation.windows import Period, with_windows
from jaxepi.dates import Time

Setting = float | str | Mapping[Any, float | str]


class Target:
    """Observed values that one output of a model should reproduce.

    Args:
        output: the model's output, such as "si_flow" or "i_num".
        observed: a number; with `by`, a mapping from group to number; or a series. A series is a DataFrame with the
            columns `date` or `time` (the step), `value`, and optionally `group`; a Series indexed by date or step; or a
            list of values from step 1 on. NaN marks a gap.
        at: for a number, its step or date, or a pair of them (both included). Without it, incidence is the total of
            the whole run, and prevalence is the equilibrium: the mean over the last fifth of the run.
        period: what each date or step covers: a number of days or steps that ends with it; "since last", for all
            since the value before; or the "month" or week around the date. A "week" is Monday to Sunday, "mmwr" is
            Sunday to Saturday, and others are written as "week ending friday". If all dates but the last end their
            periods, the last is incomplete. A table may have a column `period` instead, for each row's own.
        measure: "incidence" is summed over the period and "prevalence" is averaged. Outputs named `*_flow` and
            `*_num` need not say.
        by: the attribute that the groups are of, or that with its bands, as in `{"age": [0, 5, 18]}`. Bands of age
            match in any spelling, and finer ones are added up where they make up a coarser one.
        per: the values are rates per this many people, such as 100_000, or 1 for a proportion.
        population: the number of people who were observed, if they are not the model's own: a catchment, or the
            size of a sample. Rates need it to be treated as counts.
        denominator: the output that counts the people at risk, for `per` and `population`.
        fraction: the share of the output that is observed, such as a reporting fraction or a risk of admission.
        observation: "poisson", "negative_binomial", "binomial" (out of `population`), "normal" or "lognormal". By
            default it is normal if there is an `sd`, negative binomial if there is a `dispersion`, and else Poisson.
        sd: the standard deviation of a normal observation, in the units of the values; or of the log of a log-normal
            one, whose median is the run's value.
        dispersion: `k` of a negative binomial observation, whose variance is `mean + mean**2 / k`.
        loss: your own distance, `loss(observed, simulated) -> float`, for a search or for approximate Bayesian
            computation. Both arguments have one entry a value, ordered by group and then by time, without the gaps.
        tolerance: how far the fit may be from the observed total or mean, as a share of it, and still count as met.
            By default that is 5%, or more where chance alone explains more.
        equilibrium: whether to flag an output that is still drifting where the target ends. By default this is done
            for a prevalence with no `at`.
        name: the target's name in tables and plots; by default the output's.
        background: what would be observed without the epidemic, in the units of the values. It is added to each.
        delay: how long after an event it is observed: in days for values with dates, and else in steps. Either one
            number, or a distribution: a frozen SciPy one, or the shares observed after 0, 1, 2 and so on.
        delay_sd: makes the delay a gamma distribution with this standard deviation, whose mean is `delay`.
        log_density: your own observation model, as `log_density(observed, expected)`, which gives each element's log
            density. Further arguments, by their names, are settings of the target (such as `sd`) or else parameters.

    `population`, `fraction`, `sd`, `dispersion`, `background`, a plain `delay` and `delay_sd` may be mappings by group,
    or columns of the table. Each but the first may be the name of a parameter, which is how it is calibrated.

    Examples:
        >>> je.Target("i_num", 0.25, per=1, sd=0.02, at=20)
        Target 'i_num': 1 value of i_num (prevalence), per 1, normal
        >>> cases = pd.Series([4, 9, 15], pd.date_range("2024-01-06", periods=3, freq="7D"))
        >>> je.Target("si_flow", cases, period="mmwr", fraction=0.5, dispersion=10)
        Target 'si_flow': 3 values of si_flow (incidence), negative_binomial
    """

    def __init__(
        self,
        output: str,
        observed: ArrayLike | Mapping[Any, float] | pd.Series | pd.DataFrame,
        *,
        at: Time | tuple[Time, Time] | None = None,
        period: Period | None = None,
        measure: str | None = None,
        by: str | Mapping[str, Sequence[float | str] | None] | None = None,
        per: float | None = None,
        population: float | Mapping[Any, float] | None = None,
        denominator: str = "num",
        fraction: Setting = 1.0,
        observation: str | None = None,
        sd: Setting | None = None,
        dispersion: Setting | None = None,
        loss: Callable[[np.ndarray, np.ndarray], float] | None = None,
        tolerance: float | None = None,
        equilibrium: bool | None = None,
        name: str | None = None,
        background: Setting | None = None,
        delay: "Setting | Sequence[float] | Distribution | None" = None,
        delay_sd: Setting | None = None,
        log_density: Callable[..., np.ndarray] | None = None,
    ) -> None:
        if not isinstance(output, str):
            raise TypeError(f"A target starts with the name of an output, as in Target('i_num', 40), not {output!r}.")
        name = output if name is None else str(name)
        what = f"Target {name!r}"
        incidence = _measure(what, output, measure) == "incidence"
        per = None if per is None else checks.positive(f"{what}: per", per)
        tolerance = None if tolerance is None else checks.positive(f"{what}: tolerance", tolerance)
        by, banded = _split(what, by)
        rows = with_windows(what, _table(what, observed, at, by), at, period, incidence=incidence)
        lags = _lags(what, delay, rows["group"])
        share = None if "fraction" in rows and isinstance(fraction, float) and fraction == 1 else fraction
        given = (population, share, sd, dispersion, background, delay if lags is None else None, delay_sd)
        rows = _with_settings(what, rows, dict(zip(SETTINGS, given, strict=True)))
        density = None if log_density is None else OwnDensity(what, log_density, rows["value"].to_numpy())
        self._data = TargetData(
            name=name,
            output=output,
            by=by,
            incidence=incidence,
            per=per,
            denominator=denominator if per is not None or "population" in rows else None,
            rows=rows,
            observation=_observation(what, rows, observation, loss, density, per),
            loss=loss,
            tolerance=tolerance,
            equilibrium=bool(rows["last"].isna().all() and not incidence if equilibrium is None else equilibrium),
            lags=lags,
            bands=banded,
            density=density,
        )

    def __repr__(self) -> str:
        it = self._data
        count, groups = len(it.rows), it.rows["group"].nunique()
        return (
            f"Target {it.name!r}: {count:,} value{'s' * (count != 1)} of {it.output} "
            f"({'incidence' if it.incidence else 'prevalence'})"
            + (f" in {groups} groups by {it.by}" if it.by else "")
            + (f", per {it.per:,g}" if it.per else "")
            + f", {'own log density' if it.density else it.observation or 'own loss'}"
        )


def data_of(target: Target) -> TargetData:
    """A target's checked arguments."""
    return target._data


def _split(what: str, by: object) -> tuple[str | None, tuple[bands.Band, ...] | None]:
    """The attribute that `by` names, and its bands if it gives them."""
    if by is None or isinstance(by, str):
        return by, None
    if not isinstance(by, Mapping) or len(by) != 1:
        raise TypeError(f"{what}: by is one attribute, as in by='sex' or by={{'age': [0, 18, 65]}}, not {by!r}.")
    [(attribute, given)] = by.items()
    return attribute, None if given is None else tuple(bands.of_option(given, f"{what}: by"))


def _measure(what: str, output: str, measure: str | None) -> str:
    if measure is not None:
        checks.require_known("measure", measure, ("incidence", "prevalence"))
        return measure
    words = output.split("_")
    if ("flow" in words) == ("num" in words):
        raise ValueError(
            f"{what}: say whether {output!r} counts events, which add up over time (measure='incidence'), "
            "or is a level at each step (measure='prevalence')."
        )
    return "incidence" if "flow" in words else "prevalence"


def _lags(what: str, delay: Any, groups: pd.Series) -> np.ndarray | None:
    """The shares by whole lag, if a delay is a distribution."""
    if hasattr(delay, "cdf"):
        if not (delay.support()[0] >= 0 and delay.ppf(1 - 1e-4) < 10_000):
            raise ValueError(f"{what}: a delay cannot be negative, or last over 10,000 days or steps.")
        shares = np.diff(delay.cdf(np.arange(math.ceil(delay.ppf(1 - 1e-4)) + 2) - 0.5))
        return shares / shares.sum()
    if isinstance(delay, Mapping | pd.Series):
        lags = pd.Series(delay).index
        if lags.dtype.kind not in "iuf" or set(map(bands.key, groups)) <= set(map(bands.key, lags)):
            return None
        whole = [checks.whole_number(f"{what}: a delay", lag, high=10_000) for lag in lags]
        delay = np.bincount(whole, pd.Series(delay).to_numpy(float))
    if not np.ndim(delay):
        return None
    shares = np.asarray(delay, float)
    if shares.ndim != 1 or not (shares >= 0).all() or not abs(shares.sum() - 1) < 1e-3:
        raise ValueError(
            f"{what}: delay has the shares observed after 0, 1, 2 and so on, which add up to 1, or one delay a group."
        )
    return shares


def _table(what: str, observed: Any, at: object, by: str | None) -> pd.DataFrame:
    """Any form of observed values, as a table with `group` and `value`, and for a series `date` or `time`."""
    if isinstance(observed, pd.DataFrame):
        table = observed.reset_index(drop=True)
        if "value" not in table or ("date" in table) == ("time" in table):
            raise ValueError(
                f"{what}: the table needs the column 'value' and one of 'date' and 'time', "
                f"but it has {checks.listing(table.columns)}."
            )
        table = table.filter(["group", "date", "time", "value", "period", *SETTINGS])
    elif isinstance(observed, Mapping | pd.Series):
        series = pd.Series(observed)
        dated = isinstance(series.index, pd.PeriodIndex) or (len(series) and dates.is_date(series.index[0]))
        table = pd.DataFrame({"group" if by else "date" if dated else "time": series.index, "value": series.to_numpy()})
    elif np.ndim(observed) == 0:
        table = pd.DataFrame({"value": [observed]})
    elif np.ndim(observed) == 1:
        table = pd.DataFrame({"time": np.arange(1, len(observed) + 1), "value": list(observed)})
    else:
        raise TypeError(f"{what}: give a number, a series, or a DataFrame with 'date' or 'time' and 'value'.")

    if "date" in table and isinstance(table["date"].dtype, pd.PeriodDtype):
        first, last = table["date"].dt.start_time, table["date"].dt.end_time.dt.normalize()
        table = table.assign(date=last, period=(last - first).dt.days + 1)
    if at is not None and ("date" in table or "time" in table):
        raise ValueError(f"{what}: a series has its own times, so leave out at=.")
    if by and "group" not in table:
        raise ValueError(f"{what}: by={by!r} needs a mapping by group, or a table with the column 'group'.")
    if not by and "group" in table and table["group"].nunique() > 1:
        raise ValueError(
            f"{what} has the groups {checks.listing(table['group'].unique())}, which are never added together. "
            "Keep one, or give by= the attribute that they are levels of."
        )
    values = pd.to_numeric(table["value"], errors="coerce").astype(float)
    wrong = (values.isna() & table["value"].notna()) | np.isinf(values)
    if wrong.any():
        raise ValueError(f"{what} has the value {table['value'][wrong].iloc[0]!r}. Give numbers, and NaN for a gap.")
    if values.isna().all():
        raise ValueError(f"{what} has no values.")
    return table.assign(value=values, group=table["group"].astype(str) if by else "all")


def _with_settings(what: str, rows: pd.DataFrame, given: Mapping[str, object]) -> pd.DataFrame:
    """The rows with a column for each setting, holding positive numbers or names of parameters."""
    for name, setting in given.items():
        if setting is not None and name in rows:
            raise ValueError(f"{what} has {name} both as a column and as an argument. Keep one.")
        if isinstance(setting, Mapping | pd.Series):
            by_group = {bands.key(group): value for group, value in setting.items()}
            for group in rows["group"].unique():
                if bands.key(group) not in by_group:
                    raise ValueError(f"{what}: {name} has no entry for the group {group!r}.")
            entries = [by_group[key] for key in map(functools.cache(bands.key), rows["group"])]
        elif setting is not None or (name == "fraction" and name not in rows):
            entries = [setting] * len(rows)
        elif name in rows:
            entries = rows[name].tolist()
        else:
            continue
        named, or_zero = name != "population", name in ("background", "delay")
        checked = [
            x if named and isinstance(x, str) else checks.positive(f"{what}: {name}", x, or_zero=or_zero)
            for x in entries
        ]
        rows = rows.assign(**{name: pd.Series(checked, dtype=object)})
    if "delay_sd" in rows and (
        "delay" not in rows
        or (rows["delay"] == 0).any()
        or (rows.groupby("group")[["delay", "delay_sd"]].nunique() > 1).any(axis=None)
    ):
        raise ValueError(
            f"{what}: delay_sd needs delay= the mean, which is above 0, and both must be the same throughout a group."
        )
    return rows


def _observation(
    what: str, rows: pd.DataFrame, name: str | None, loss: object, density: OwnDensity | None, per: float | None
) -> str | None:
    """The name of the observation model, checked against the settings; None for the user's own loss."""
    shapes = [setting for setting in ("sd", "dispersion") if setting in rows]
    if loss is not None and not callable(loss):
        raise TypeError(f"{what}: loss is a function of (observed, simulated). For {loss!r}, use observation=.")
    if sum(each is not None for each in (name, loss, density)) > 1 or (loss and shapes):
        raise ValueError(
            f"{what}: your own loss or log_density replaces observation, sd and dispersion, so leave those out."
        )
    if loss:
        return None
    if name is None and not density:
        name = "normal" if "sd" in rows else "negative_binomial" if "dispersion" in rows else "poisson"
    if not density:
        checks.require_known("observation model", name, MODELS)
    model = density or MODELS[str(name)]
    kind = f"a {name} observation" if name else "its log_density"
    for setting in (setting for setting in model.reads if setting in SETTINGS and setting not in rows):
        raise ValueError(f"{what}: {kind} needs {setting}=.")
    for setting in (setting for setting in shapes if setting not in model.reads):
        raise ValueError(f"{what}: {setting} has no meaning for {kind}.")
    if name == "lognormal" and (rows["value"] <= 0).any():
        raise ValueError(
            f"{what} has a value that is not above 0, which {kind} cannot give. For counts, use dispersion=."
        )
    if not model.counts:
        return name or "own"
    if per is not None and "population" not in rows:
        raise ValueError(
            f"{what} holds rates, so say how precise they are: give sd=, or population= the number of people observed."
        )
    if per is None and 0 < rows["value"].max() < 1:
        raise ValueError(f"{what} is read as counts, but its values are all below 1. For proportions, give per=1.")
    if (rows["value"] < 0).any():
        raise ValueError(f"{what} has a negative value, which a {name} observation cannot give. Use sd= for a normal.")
    if name == "binomial" and (rows["value"] > (per or rows["population"].astype(float))).any():
        raise ValueError(f"{what} has more cases than the population that was observed.")
    return name
