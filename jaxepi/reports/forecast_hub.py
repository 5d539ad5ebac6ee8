"""`jaxepi forecast`: weekly admissions by the particle filter, for CDC's hubs.

A disease is a module that has what `Disease` lists. Nothing in one depends on the location.
"""

import datetime
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import pandas as pd

import jaxepi as je
from jaxepi.reports.report import write_figure

_WEEK = pd.Timedelta(days=7)
_STEP_DAYS = 3.5
_HORIZONS = (0, 1, 2, 3)
_RISES = (0.01, 0.025, 0.08)
"""By how much the last three weeks of a release are expected to rise, until the location's own releases show it."""
_LEAST_WEEKS, _OLDEST_WEEKS = 5, 12


class Disease(Protocol):
    """A model in steps of half a week, whose output `severe_flow` is in proportion to admissions.

    Attributes:
        TARGET: the hub's name for the admissions.
        ATTACK_RATE: the share that is infected in a usual season, which converts admissions to infections.
        SEASONS: how many past seasons make a usual one.
        AUTUMN_DISPERSION: the most that the weeks before November are trusted.
    """

    TARGET: str
    ATTACK_RATE: float
    SEASONS: int
    AUTUMN_DISPERSION: float

    def model(self, size: int) -> je.Model: ...

    def priors(self, *, known_scale: bool) -> dict[str, object]: ...


class Forecaster:
    """A forecaster for `backtest`. Within a location and a season, each date carries on the last one's filter."""

    def __init__(self, disease: Disease, *, seed: int, size: int = 10_000, particles: int = 1000) -> None:
        self._disease, self._seed, self._size, self._particles = disease, seed, size, particles
        self._season: tuple[str, pd.Timestamp] | None = None
        self._settled: je.Posterior | None = None

    @functools.cached_property
    def _model(self) -> je.Model:
        return self._disease.model(self._size)

    def __call__(self, known: pd.DataFrame, periods: int) -> pd.DataFrame:
        disease, weeks = self._disease, je.nowcast(known, prior=_RISES)
        reference = weeks["date"].max() + (periods - _HORIZONS[-1]) * _WEEK
        if (recent := (weeks["date"] >= reference - _OLDEST_WEEKS * _WEEK).sum()) < _LEAST_WEEKS:
            raise ValueError(
                f"A forecast for {reference:%Y-%m-%d} needs {_LEAST_WEEKS} of the {_OLDEST_WEEKS} weeks before it, and "
                f"{recent} had been published. Choose another reference date, or a newer file."
            )
        start = _start_of_season(weeks["date"].max())
        if (season := (known["location"].iloc[0], start)) != self._season:
            self._season, self._settled, self._usual = season, None, _usual_season(weeks, start, disease.SEASONS)
        total, known_scale = self._usual
        rows = weeks[weeks["date"] > start].assign(fraction=total / (disease.ATTACK_RATE * self._size))
        autumn = rows["date"] < pd.Timestamp(start.year, 11, 1)
        rows.loc[autumn, "dispersion"] = rows["dispersion"].clip(upper=disease.AUTUMN_DISPERSION)

        def filtered(rows: pd.DataFrame) -> je.Posterior:
            target = je.Target("severe_flow", rows, period="mmwr", name="admissions")
            return je.particle_filter(
                self._model,
                target,
                disease.priors(known_scale=known_scale),
                particles=self._particles,
                start_date=start,
                step_days=_STEP_DAYS,
                start=self._settled,
                seed=self._seed,
                progress=False,
            )

        # The last weeks will be revised, so the next date resumes the filter from before them.
        self._settled = filtered(rows[: -len(_RISES)])
        return filtered(rows).forecast(self._model, periods, replicates=self._particles, seed=self._seed)


def run(
    disease: Disease,
    *,
    data: Path,
    locations: Sequence[str],
    dates: Sequence[datetime.date],
    name: str,
    out: Path,
    seed: int,
) -> None:
    """Print the forecasts, and write the hub's file for each date, all of them as `forecast.csv`, and a figure."""
    releases = je.readers.releases(data, location=locations, target=disease.TARGET)
    # A spreadsheet drops the zero of a state's code.
    releases["location"] = releases["location"].str.zfill(2)
    forecast = je.backtest(Forecaster(disease, seed=seed), releases, dates, horizons=_HORIZONS)
    files = forecast.to_hub(out, name, overwrite=True)
    pd.concat(pd.read_csv(file, dtype=str) for file in files).to_csv(out / "forecast.csv", index=False)
    places = releases["location"].unique()
    title = f"Weekly admissions in location {places[0]}" if len(places) == 1 else "Weekly admissions, by location"
    write_figure(forecast.plot().figure.figure, out / "forecast.png", title)
    print(forecast)
    if releases.dropna().merge(forecast.to_frame(), on=["location", "date"]).size:
        scores = forecast.score("location" if len(places) > 1 else None).round(2).to_string(index=False)
        print(f"\nAgainst the latest release, and a flat baseline:\n{scores}")
    print(f"\nThe hub's files, forecast.csv and forecast.png are in {out}.")


def _start_of_season(last: pd.Timestamp) -> pd.Timestamp:
    """The last Sunday of August that leaves enough weeks of data."""
    sundays = (pd.offsets.Week(weekday=6).rollback(pd.Timestamp(last.year - back, 8, 31)) for back in (0, 1))
    return next(sunday for sunday in sundays if sunday + (_LEAST_WEEKS - 1) * _WEEK < last)


def _usual_season(weeks: pd.DataFrame, start: pd.Timestamp, seasons: int) -> tuple[float, bool]:
    """A season's admissions, and whether they are the mean of past ones. If not, they are a guess from this one."""
    values = weeks.set_index("date")["value"]
    past = [values[start - 52 * (back + 1) * _WEEK : start - 52 * back * _WEEK] for back in range(seasons)]
    if totals := [season.sum() for season in past if len(season) >= 39 and season.sum() > 0]:
        return sum(totals) / len(totals), True
    return max(30 * values[start:].max(), 1), False
