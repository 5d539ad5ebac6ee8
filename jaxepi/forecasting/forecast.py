"""Forecasts as quantiles: their table, their files for a hub, their scores and their fan plot."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxepi import checks, dates, plotting, storage
from jaxepi.dates import Date
from jaxepi.forecasting import releases, scores
from jaxepi.forecasting.releases import Data
from jaxepi.plotting import Axes, Figure

HUB_QUANTILES = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)

_TASK = ["location", "reference_date", "horizon", "date"]
_OF_HUB = {"target_end_date": "date", "output_type_id": "quantile"}
_PERIODS_SHOWN_BEFORE = 16


class Forecast:
    """Quantiles of one target, by location, reference date and horizon. `backtest` makes one from past releases.

    Args:
        table: draws, with a `date` and a `value`, as `Posterior.forecast` gives them; or quantiles, from `to_frame` or
            in a hub's layout. It may have a `location` and a `reference_date`.
        observed: the data, for the scores and the plot: a Series by date, or a table as from `readers.releases`. The
            forecast takes the name of its `target`, and of its `location` if it has only one.
        reference_date: the date of horizon 0; by default the first in the table.
        quantiles: those to take of draws; by default the hubs' 23. Quantiles of whole numbers are rounded.

    Examples:
        >>> weeks = pd.date_range("2024-01-06", periods=6, freq="7D")
        >>> draws = pd.DataFrame({"date": weeks[4:].repeat(101), "value": [*range(101)] * 2})
        >>> forecast = je.Forecast(draws, pd.Series([20, 30, 35, 45, 50, 80], weeks))
        >>> forecast.score(by="horizon")["covered_50"].tolist()
        [1.0, 0.0]
        >>> [path.name for path in forecast.to_hub("out", "team-model", target="wk inc flu hosp", location="06")]
        ['2024-02-03-team-model.csv']
        >>> ax = forecast.plot()
    """

    def __init__(
        self,
        table: pd.DataFrame,
        observed: Data | None = None,
        *,
        reference_date: Date | None = None,
        quantiles: Sequence[float] | None = None,
    ) -> None:
        if isinstance(table, pd.DataFrame) and "output_type" in table and set(table["output_type"]) != {"quantile"}:
            raise ValueError("Keep only the rows whose output_type is 'quantile'.")
        rows = releases.as_table(table.rename(columns=_OF_HUB) if isinstance(table, pd.DataFrame) else table, "table")
        seen = None if observed is None else releases.observations(observed, "observed")
        named = [x for x in (seen, rows if "output_type" in rows else None) if x is not None and "target" in x]
        self._target = str(named[0]["target"].iloc[0]) if named else None
        self._observed = {} if seen is None else releases.by_location(seen)
        if "location" not in rows:
            if len(self._observed) > 1:
                raise ValueError("observed has several locations, so give the table the column 'location'.")
            rows["location"] = next(iter(self._observed), "")
        elif list(self._observed) == [""] and rows["location"].nunique() == 1:
            self._observed = {rows["location"].iloc[0]: self._observed[""]}
        for location in rows["location"].unique() if self._observed else ():
            checks.require_known("observed location", location, self._observed)
        if "reference_date" not in rows:
            given = rows["date"].min() if reference_date is None else reference_date
            rows["reference_date"] = dates.parse([given], "reference_date").as_unit("us")[0]
        elif reference_date is not None:
            raise ValueError("The table has its own reference dates, so leave out reference_date.")
        if "horizon" not in rows:
            spaced = rows["date"] if seen is None or rows["date"].nunique() > 1 else seen["date"]
            rows["horizon"] = periods_between(rows["reference_date"], rows["date"], spaced)
        if not np.isfinite(rows["value"]).all():
            raise ValueError(
                f"The forecast for {rows['date'][~np.isfinite(rows['value'])].iloc[0]:%Y-%m-%d} is not finite."
            )
        if "quantile" in rows and quantiles is not None:
            raise ValueError("The table has its own quantiles, so leave out quantiles.")
        self._wide = _as_given(rows) if "quantile" in rows else _of_draws(rows, checked_quantiles(quantiles))

    def to_frame(self) -> pd.DataFrame:
        """One row for each `location` (if they have names), `reference_date`, `horizon`, `date` and `quantile`."""
        table = self._wide.stack().rename("value").reset_index()
        return table if table["location"].any() else table.drop(columns="location")

    def to_hub(self, folder: storage.PathLike, model: str, *, overwrite: bool = False, **columns: str) -> list[Path]:
        """Write a file for each reference date, such as `2025-01-11-team-model.csv`, and return their paths.

        Args:
            folder: where to write them, such as the hub's `model-output/team-model`.
            model: the hub's name for it: a team and a model, joined by a hyphen.
            overwrite: whether to replace files that are there.
            columns: the `target` and `location`, unless the data named them, and any others that the hub asks for.
        """
        checked_model(model)
        table = self.to_frame().rename(columns={ours: hubs for hubs, ours in _OF_HUB.items()})
        for name, label in columns.items():
            if not isinstance(label, str):
                raise TypeError(f"{name} must be text, as the hub spells it, such as '06', not {label!r}.")
            if name in table and (name != "location" or table[name].nunique() > 1):
                raise ValueError(f"The forecast has its own {name}, so leave that out.")
        table = table.assign(**({"target": self._target} if self._target else {}) | columns, output_type="quantile")
        if missing := [name for name in ("target", "location") if name not in table]:
            raise ValueError(f"The data did not name the {missing[0]}. Give {missing[0]}=, as the hub spells it.")
        first, last = (
            ["reference_date", "target", "horizon", "target_end_date"],
            ["output_type", "output_type_id", "value"],
        )
        table = table[[*first, *table.columns.drop([*first, *last]), *last]]
        home = Path(folder).expanduser()
        files = {home / f"{day:%Y-%m-%d}-{model}.csv": rows for day, rows in table.groupby("reference_date")}
        if not overwrite and (there := [file for file in files if file.exists()]):
            raise FileExistsError(f"{there[0]} already exists. Choose another folder, or give overwrite=True.")
        home.mkdir(parents=True, exist_ok=True)
        for file, rows in files.items():
            rows.to_csv(file, index=False, float_format="%.10g", date_format="%Y-%m-%d")
        return list(files)

    def score(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The weighted interval score and coverage against the latest release, of the dates that it has.

        Args:
            by: any of "location", "reference_date", "horizon" and "date". By default there is one row.

        Returns:
            The number of `forecasts`; their mean `wis`; `baseline_wis`, that of a flat forecast from the data that were
            known at the time; `relative_wis`, their ratio, as a geometric mean over locations; and the shares
            `covered_50` and `covered_95` by the central intervals.
        """
        for name in (names := checks.names(by)):
            checks.require_known("choice of by", name, _TASK)
        if not self._observed:
            raise ValueError("A score needs the data. Give them to Forecast as observed.")
        return scores.summarised(scores.each_scored(self._wide, self._observed), names)

    def plot(self, *, level: float | Sequence[float] = (0.5, 0.95), ax: plotting.Place = None) -> "Axes | Figure":
        """Draw a fan for each forecast over the latest data, with a panel for each location.

        Of forecasts that would lie on top of each other, the later is drawn. `level` gives the intervals to shade.
        """
        levels = plotting.band_levels(level)
        bands = [(round((1 - each) / 2, 6), round((1 + each) / 2, 6)) for each in levels]
        for quantile in (0.5, *np.ravel(bands).tolist()):
            checks.require_known("quantile", quantile, self._wide.columns.tolist())
        places = dict(list(self._wide.groupby("location", sort=False)))
        figure, axes = plotting.grid(len(places), ax)
        for panel, (location, wide) in zip(axes, places.items(), strict=True):
            _draw_fans(panel, wide, bands)
            if location in self._observed:
                _draw_data(panel, wide, self._observed[location])
            panel.set(title=location if len(places) > 1 else "", ylabel=self._target or "value")
            panel.set_ylim(0 if wide.min(axis=None) >= 0 else None)
            plotting.date_axis(panel.xaxis)
        shares = plotting.percentages(levels)
        note = "Lines are medians" + (f"; bands are {shares} prediction intervals." if shares else ".")
        plotting.finish(axes, ax, note, f"median, {shares}" if shares else "median")
        return axes[0] if len(axes) == 1 else figure

    def __repr__(self) -> str:
        shown = self._wide.loc[:, self._wide.columns.isin([0.025, 0.25, 0.5, 0.75, 0.975])]
        shown = (self._wide if shown.empty else shown).rename(columns=lambda level: f"{100 * level:g}%")
        shown = shown if shown.index.get_level_values("location").any() else shown.droplevel("location")
        table = shown.rename_axis(columns=None).to_string(max_rows=60, float_format="{:.6g}".format)
        return f"Forecast{f' of {self._target}' if self._target else ''}, by quantile:\n{table}"


def checked_model(name: str) -> str:
    """A model's name, if a hub could take it."""
    if not (isinstance(name, str) and re.fullmatch(r"[\w+]+-[\w+]+", name, re.ASCII)):
        raise ValueError(f"A hub's name for a model is like 'team-model', with one hyphen and no spaces, not {name!r}.")
    return name


def checked_quantiles(quantiles: Sequence[float] | None) -> np.ndarray:
    """Quantile levels in rising order."""
    levels = np.asarray(HUB_QUANTILES if quantiles is None else quantiles, float)
    if levels.ndim != 1 or not len(levels) or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles are numbers between 0 and 1, such as [0.025, 0.5, 0.975], not {quantiles!r}.")
    return np.unique(levels.round(6))


def periods_between(references: pd.Series, days: pd.Series, series: pd.Series) -> np.ndarray:
    """The whole periods from reference dates to some days, where a period is the usual spacing of a series of dates."""
    gaps = np.diff(np.unique(series)) / np.timedelta64(1, "D")
    if not len(gaps):
        if (references != days).any():
            raise ValueError("One date does not show how long a period is. Give observed, or the column 'horizon'.")
        return np.zeros(len(days), int)
    length = gaps[gaps < 1.5 * gaps.min()].mean()
    periods = ((days - references) / pd.Timedelta(days=length)).to_numpy()
    # Months differ in length, so their periods are not quite whole.
    if (off := np.abs(periods - periods.round()) > (0.12 if gaps.min() >= 28 else 1e-6)).any():
        wrong, day = references[off].iloc[0], days[off].iloc[0]
        following = day - pd.Timedelta(days=length * np.floor(periods[off][0]))
        kind = f"a {day.day_name()}" if length == 7 else "a date of the series"
        raise ValueError(f"A reference date is {kind}, and {wrong:%Y-%m-%d} is not. The next is {following:%Y-%m-%d}.")
    return periods.round().astype(int)


def _of_draws(rows: pd.DataFrame, levels: np.ndarray) -> pd.DataFrame:
    draws = rows.groupby(_TASK)["value"]
    if draws.size().min() < 2:
        raise ValueError("A forecast needs many draws for each date, or else the column 'quantile'.")
    wide = draws.quantile(levels).unstack().rename_axis(columns="quantile")
    return wide.round() if (rows["value"] % 1 == 0).all() else wide


def _as_given(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(quantile=rows["quantile"].astype(float).round(6))
    checked_quantiles(rows["quantile"].unique().tolist())
    if rows.duplicated([*_TASK, "quantile"]).any():
        raise ValueError("The table has a quantile twice for one location, reference date and date. Keep one.")
    wide = rows.pivot(index=_TASK, columns="quantile", values="value").sort_index().sort_index(axis=1)
    if wide.isna().any(axis=None) or (np.diff(wide) < 0).any():
        raise ValueError("Each forecast needs the same quantiles, and their values must not fall.")
    return wide


def _draw_fans(panel: Axes, wide: pd.DataFrame, bands: Sequence[tuple[float, float]]) -> None:
    taken = pd.Timestamp.max
    for _, rows in reversed(list(wide.groupby("reference_date"))):
        if (days := rows.index.get_level_values("date")).max() < taken:
            for lower, upper in bands:
                plotting.shade(panel, days, rows[lower], rows[upper])
                if len(days) == 1:
                    panel.vlines(days, rows[lower], rows[upper], plotting.COLOURS[0], linewidth=6, alpha=0.25)
            panel.plot(
                days, rows[0.5], color=plotting.COLOURS[0], marker="_" if len(days) == 1 else "", label="forecast"
            )
            taken = days.min()


def _draw_data(panel: Axes, wide: pd.DataFrame, observed: pd.DataFrame) -> None:
    days, values = wide.index.get_level_values("date"), releases.latest(observed)
    before = values[values.index < days.min()].tail(_PERIODS_SHOWN_BEFORE)
    shown = pd.concat([before, values[days.min() : days.max()]])
    plotting.observed(panel, shown.index, shown)
    # What a single forecast was made from may since have been revised.
    if len(references := wide.index.unique("reference_date")) == 1:
        known = releases.latest(releases.known_on(observed, references[0])).reindex(before.index).dropna()
        if len(known := known[known != before[known.index]]):
            hollow = {"color": plotting.GREY, "markersize": 4, "fillstyle": "none", "label": "as known then"}
            panel.plot(known.index, known, "o", zorder=1.5, **hollow)  # type: ignore[arg-type]
