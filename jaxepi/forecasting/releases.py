"""Series that are revised: what was known on each day, and a nowcast of what the last values will become."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from jaxepi import checks, dates, messages, plotting

Data: TypeAlias = pd.DataFrame | pd.Series
"""A Series by date; or a table with `date` and `value`, and perhaps `as_of`, `location` and `target`."""

_RELEASES, _PRIOR_RELEASES = 10, 3
_MOST_UNUSUAL = 0.7  # on a log scale, so that one faulty release does not dominate the estimate


def as_table(data: Data, what: str) -> pd.DataFrame:
    """Dated values, checked, of one target and one group."""
    if isinstance(data, pd.Series):
        data = pd.DataFrame({"date": data.index, "value": data.to_numpy()})
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"{what} must be a Series by date or a DataFrame, not {type(data).__name__}. readers.releases reads a file."
        )
    if "date" not in data or "value" not in data or data.empty:
        raise ValueError(
            f"{what} needs rows with 'date' and 'value', but has {len(data):,} with {checks.listing(data.columns)}. "
            "readers.releases reads a hub's data, and a model's runs have dates if it has a start_date."
        )
    for column in data.columns.intersection(["target", "group", "scenario", "model"]):
        if data[column].nunique() > 1:
            raise ValueError(f"{what} has more than one {column}: {checks.listing(data[column].unique())}. Keep one.")
    if "location" in data and not all(isinstance(code, str) for code in data["location"].unique()):
        raise ValueError(f"The locations of {what} must be text, such as '06', so that they keep their zeros.")
    table = data.reset_index(drop=True).astype({"value": float})
    for column in table.columns.intersection(["as_of", "reference_date", "date"]):
        codes, distinct = table[column].factorize(use_na_sentinel=False)
        table[column] = dates.parse(distinct, f"The column {column!r} of {what}").as_unit("us")[codes]
    return table


def observations(data: Data, what: str) -> pd.DataFrame:
    """The same, in the order of their publication, with one value for each location, release and date."""
    table = as_table(data, what)
    keys = [name for name in ("location", "as_of", "date") if name in table]
    if (twice := table.duplicated(keys)).any():
        raise ValueError(f"{what} has two values for {table['date'][twice].iloc[0]:%Y-%m-%d} in one release. Keep one.")
    return table.sort_values(keys, ignore_index=True)


def by_location(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each location. A table that names none has the one location ""."""
    return dict(list(table.groupby("location", sort=False))) if "location" in table else {"": table}


def known_on(table: pd.DataFrame, day: pd.Timestamp) -> pd.DataFrame:
    """The rows for earlier dates that had been published by a day."""
    return table[(table["date"] < day) & (table.get("as_of", day) <= day)]


def latest(table: pd.DataFrame) -> pd.Series:
    """By date, the value in the last release that has that date, without the gaps."""
    return table.drop_duplicates("date", keep="last").set_index("date")["value"].sort_index().dropna()


def nowcast(
    releases: Data, *, periods: int = 3, prior: Sequence[float] | None = None, dispersion: float = 100
) -> pd.DataFrame:
    """The latest counts, with the last few corrected for the revisions to come, as a table for a `Target`.

    Each is scaled by the geometric mean of what happened to values of the same age in the last ten releases, and is
    trusted less by their spread. A revision counts for at most twice the median one, and at least half. A change
    that the values before shared is a correction of the whole series, and does not count.

    Args:
        releases: one location's, from `readers.releases`: `date`, `value`, and `as_of`, the day of publication.
        periods: how many of the last values, such as weeks, are still being revised.
        prior: the share by which each of those is expected to rise, the newest last. It weighs as much as three
            releases, and is needed if there are no earlier ones.
        dispersion: `k` of the negative binomial noise in a final count. A value to be revised gets a lower one.

    Returns:
        By `date`: what was `reported`; the expected final `value`, with its 95% `lower` and `upper`; and `dispersion`.

    Examples:
        >>> weeks = pd.date_range("2024-01-06", periods=3, freq="7D")
        >>> rows = [(weeks[now], weeks[at], 80 if at == now else 100) for now in range(3) for at in range(now + 1)]
        >>> je.nowcast(pd.DataFrame(rows, columns=["as_of", "date", "value"]), periods=1)["value"].round().tolist()
        [100.0, 100.0, 100.0]
    """
    table, periods = observations(releases, "releases"), checks.whole_number("periods", periods, 1)
    if len(places := by_location(table)) > 1:
        raise ValueError(f"A nowcast is of one location, and these are {checks.listing(places)}. Keep one.")
    dispersion = checks.positive("dispersion", dispersion)
    if len(now := latest(table)) <= periods or (now < 0).any():
        raise ValueError(f"A nowcast of {periods} values needs at least {periods + 1} counts, none of them negative.")
    expected = np.zeros(periods) if prior is None else np.asarray(prior, float)
    if expected.shape != (periods,) or not (np.isfinite(expected) & (expected > -1)).all():
        raise ValueError(f"prior needs a share for each of the {periods} periods, such as 0.1 for 10%, not {prior!r}.")
    weight, shift, variance = 0 if prior is None else _PRIOR_RELEASES, np.zeros(len(now)), np.zeros(len(now))
    for at, (usual, seen) in enumerate(zip(np.log1p(expected), _revisions(table, now, periods), strict=True), -periods):
        if len(seen):
            seen = seen.clip(np.median(seen) - _MOST_UNUSUAL, np.median(seen) + _MOST_UNUSUAL)
        elif prior is None:
            messages.warn(
                f"No earlier release shows how the value of {now.index[at]:%Y-%m-%d} will change. Give prior=."
            )
            continue
        shift[at] = (weight * usual + seen.sum()) / (weight + len(seen))
        variance[at] = (weight * usual**2 + ((seen - shift[at]) ** 2).sum()) / (weight + len(seen))
    value, spread = now * np.exp(shift), np.exp(special.ndtri((1 + plotting.COVERAGE) / 2) * np.sqrt(variance))
    columns = {"reported": now, "value": value, "lower": value / spread, "upper": value * spread}
    return pd.DataFrame(columns | {"dispersion": dispersion / (1 + dispersion * variance)}).reset_index()


def _revisions(table: pd.DataFrame, now: pd.Series, periods: int) -> list[np.ndarray]:
    """For each of a release's last values, the logs of the factors by which such values rose until they settled."""
    if "as_of" not in table:
        return [np.zeros(0)] * periods
    # Of releases that end on the same date, the last is taken.
    ends = table.dropna(subset="value").groupby("as_of")["date"].max().cummax().drop_duplicates(keep="last")
    settled, rises = now.iloc[:-periods], []
    for day in ends.index[-_RELEASES - periods : -1]:
        then = latest(table[table["as_of"] <= day]).tail(2 * periods)
        rise = np.log((settled.reindex(then.index) + 1) / (then + 1)).to_numpy()
        rise = np.pad(rise, (2 * periods - len(rise), 0), constant_values=np.nan)
        # A change that the values before them share, as when a whole series is corrected, is not a delay.
        shared = rise[:periods][~np.isnan(rise[:periods])]
        rises.append(rise[periods:] - (np.median(shared) if len(shared) else 0))
    return [age[~np.isnan(age)][-_RELEASES:] for age in np.reshape(rises, (-1, periods)).T]
