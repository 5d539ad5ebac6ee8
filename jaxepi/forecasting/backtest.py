"""Forecasting from the data as they were known on each of some dates."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from jaxepi import checks, dates, messages
from jaxepi.dates import Date
from jaxepi.forecasting.forecast import Forecast, checked_quantiles, periods_between
from jaxepi.forecasting.releases import Data, as_table, by_location, known_on, latest, observations


def backtest(
    forecaster: Callable[[pd.DataFrame, int], pd.DataFrame],
    releases: Data,
    reference_dates: Date | Iterable[Date],
    *,
    horizons: Iterable[int] = (0, 1, 2, 3),
    quantiles: Sequence[float] | None = None,
) -> Forecast:
    """Forecast each location on each reference date, past or present, from only what had been published by then.

    Args:
        forecaster: `forecaster(known, periods)` gives draws of the next `periods` values, with a `date` and a `value`,
            as `Posterior.forecast` does. `known` is the rows of `releases` for one location and for earlier dates that
            had been published. It is called for a location's dates in order, so it may carry on a filter.
        releases: from `readers.releases`. Data without `as_of` are only cut off at each date.
        reference_dates: those of horizon 0, such as the Saturdays of a hub.
        horizons: the periods after a reference date that are kept.
        quantiles: by default the hubs' 23.

    Examples:
        >>> def as_before(known, periods):
        ...     weeks = pd.date_range(known["date"].max(), periods=periods + 1, freq="7D")[1:]
        ...     return pd.DataFrame({"date": weeks}).merge(known[["value"]], how="cross")
        >>> cases = pd.Series([20, 30, 35, 25, 30, 28], pd.date_range("2024-01-06", periods=6, freq="7D"))
        >>> je.backtest(as_before, cases, cases.index[3:], horizons=[0]).score()["forecasts"].tolist()
        [3]
    """
    table, levels = observations(releases, "releases"), checked_quantiles(quantiles).tolist()
    given = [reference_dates] if isinstance(reference_dates, Date) else reference_dates
    days = dates.parse(given, "reference_dates").unique().sort_values()
    kept = sorted({checks.whole_number("A horizon", each, low=-1000) for each in horizons})
    if not callable(forecaster) or not len(days) or not kept:
        raise ValueError("backtest needs a function that forecasts, and at least one reference date and one horizon.")
    places = by_location(table)
    # Every date is checked before the first forecast is made.
    ahead = {(place, day): _periods_ahead(rows, place, day, kept[0]) for place, rows in places.items() for day in days}
    if "as_of" not in table and days[0] <= table["date"].max():
        messages.say("these data have no as_of, so past forecasts see values that may have been revised later.")
    found = []
    with messages.progress_share("forecasting") as show:
        for (place, day), periods in ahead.items():
            known = known_on(places[place], day).reset_index(drop=True)
            draws = as_table(forecaster(known, periods + kept[-1]), "What the forecaster returns")
            draws = draws.filter(["date", "quantile", "value"]).assign(location=place, reference_date=day)
            draws["horizon"] = periods_between(draws["reference_date"], draws["date"], table["date"])
            if absent := np.setdiff1d(kept, draws["horizon"]).tolist():
                raise ValueError(
                    f"For {day:%Y-%m-%d}, the forecaster gave nothing at horizon {absent[0]}. It must give all the "
                    f"{periods + kept[-1]} periods after the last value that is known."
                )
            wanted = None if quantiles is None else levels
            found.append(Forecast(draws[draws["horizon"].isin(kept)], quantiles=wanted).to_frame())
            show(len(found) / len(ahead))
    return Forecast(pd.concat(found), table)


def _periods_ahead(rows: pd.DataFrame, place: str, day: pd.Timestamp, nearest: int) -> int:
    """How many periods a reference date lies after the last value that was known on it."""
    if len(known := latest(known_on(rows, day))) < 2:
        where = f" for {place!r}" if place else ""
        raise ValueError(f"There was no release by {day:%Y-%m-%d} with two values{where}. Choose a later date.")
    periods = -int(periods_between(pd.Series([day]), pd.Series(known.index[-1:]), rows["date"])[0])
    if periods + nearest < 1:
        raise ValueError(f"On {day:%Y-%m-%d}, horizon {nearest} had been published. nowcast gives its final value.")
    return periods
