"""The weighted interval score and coverage of quantile forecasts, beside those of a flat baseline."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxepi.forecasting import releases

_COVERED = (0.5, 0.95)
_PATHS = 20_000


def interval_score(quantiles: np.ndarray, levels: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Each weighted interval score. For a median and central intervals, it is twice the mean pinball loss."""
    error = observed[:, None] - quantiles
    return 2 * np.maximum(levels * error, (levels - 1) * error).mean(axis=1)


def flat_baseline(known: pd.Series, days: pd.DatetimeIndex, levels: np.ndarray) -> np.ndarray:
    """(days, levels) quantiles of a random walk from the last value, whose moves are the past ones with either sign.

    They are not below 0, unless some of the values were.
    """
    gaps = np.diff(known.index)
    steps = np.round((days - known.index[-1]) / gaps.min()).to_numpy(int)
    changes = np.diff(known)[gaps < 1.5 * gaps.min()]
    moves = np.random.default_rng(0).choice(np.append(changes, -changes), (max(steps.max(), 1), _PATHS))
    walks = np.pad(moves.cumsum(axis=0), ((1, 0), (0, 0)))[steps.clip(0)]
    quantiles = known.iloc[-1] + np.quantile(np.hstack([walks, -walks]), levels, axis=1).T
    return quantiles.clip(0 if known.min() >= 0 else None)


def each_scored(wide: pd.DataFrame, observed: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One row for each forecast whose value has been observed. `wide` has a column for each quantile."""
    levels, tables = wide.columns.to_numpy(float), []
    if not np.allclose(levels, 1 - levels[::-1]) or 0.5 not in levels:
        raise ValueError("A weighted interval score needs the median, and pairs of quantiles such as 0.1 and 0.9.")
    truths = {location: releases.latest(rows) for location, rows in observed.items()}
    for (location, reference), rows in wide.groupby(["location", "reference_date"], sort=False):
        truth = truths[location].reindex(rows.index.get_level_values("date")).dropna()
        if truth.empty:
            continue
        if len(known := releases.latest(releases.known_on(observed[location], reference))) < 2:
            raise ValueError(f"The baseline needs two values that were published by {reference:%Y-%m-%d}.")
        rows, values = rows[rows.index.isin(truth.index, level="date")], truth.to_numpy()
        table = rows.index.to_frame(index=False).assign(wis=interval_score(rows.to_numpy(), levels, values))
        table["baseline_wis"] = interval_score(flat_baseline(known, truth.index, levels), levels, values)
        for share in _COVERED:
            if (low := round((1 - share) / 2, 6)) in levels:
                inside = (rows[low] <= values) & (values <= rows[round(1 - low, 6)])
                table[f"covered_{100 * share:.0f}"] = inside.to_numpy()
        tables.append(table)
    if not tables:
        raise ValueError("None of the dates that were forecast has been observed yet, so there is nothing to score.")
    return pd.concat(tables, ignore_index=True)


def summarised(scored: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Means by some columns. Each location counts equally in `relative_wis`, through a geometric mean."""
    rows = []
    for labels, group in scored.groupby(list(by)) if by else [((), scored)]:
        totals = group.groupby("location")[["wis", "baseline_wis"]].sum()
        with np.errstate(divide="ignore"):
            relative = np.exp(np.log(totals["wis"] / totals["baseline_wis"]).mean(skipna=False))
        row = dict(zip(by, labels, strict=True)) | {"forecasts": len(group), **group.filter(like="wis").mean()}
        rows.append(row | {"relative_wis": relative, **group.filter(like="covered").mean()})
    return pd.DataFrame(rows)
