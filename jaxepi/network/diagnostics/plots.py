"""The figures of network diagnostics. Each takes the rows of a table, and arrays whose last axis follows them."""

import numpy as np
import pandas as pd

from jaxepi import plotting
from jaxepi.plotting import Figure

_MOST_PANELS = 36
_PERCENT = f"{plotting.COVERAGE:.0%}"


def over_time(
    table: pd.DataFrame, time: np.ndarray, values: np.ndarray, targets: np.ndarray, place: plotting.Place
) -> Figure:
    """Means over replicates, from `values` of shape (replicates, steps, rows), with the spread of single networks."""
    lower, upper = np.quantile(values, [(1 - plotting.COVERAGE) / 2, (1 + plotting.COVERAGE) / 2], axis=0)
    notes = f"Lines are means; bands hold the middle {_PERCENT} of replicates.", f"mean, {_PERCENT} band"
    return _panels(table, time, (values.mean(0), lower, upper), targets, notes, None, place)


def estimates(
    table: pd.DataFrame, time: np.ndarray, estimate: np.ndarray, se: np.ndarray, unit: str, place: plotting.Place
) -> Figure:
    """Estimates of shape (steps, rows), with their confidence intervals."""
    estimate = np.where(np.isfinite(estimate), estimate, np.nan)
    half, targets = plotting.STANDARD_ERRORS * se, table["target"].to_numpy()[None]
    notes = f"Lines are estimates; bands are {_PERCENT} confidence intervals.", f"estimate, {_PERCENT} CI"
    return _panels(table, time, (estimate, estimate - half, estimate + half), targets, notes, unit, place)


def degree(table: pd.DataFrame, place: plotting.Place) -> Figure:
    """Mean degree by group."""
    figure, (ax,) = plotting.grid(1, place)
    mean, half = table["mean"], plotting.STANDARD_ERRORS * table["se"]
    plotting.bars(ax, table.index.tolist(), mean, (mean - half, mean + half))
    ax.set(xlabel=f"mean degree, with its {_PERCENT} confidence interval", ylabel=table.index.name)
    plotting.as_typed([ax])
    return figure


def _panels(
    table: pd.DataFrame,
    time: np.ndarray,
    lines: tuple[np.ndarray, ...],
    targets: np.ndarray,
    notes: tuple[str, str],
    unit: str | None,
    place: plotting.Place,
) -> Figure:
    if len(table) > _MOST_PANELS:
        raise ValueError(f"{len(table)} panels are too many to draw. Choose up to {_MOST_PANELS} with statistics=.")
    figure, panels = plotting.grid(len(table), place)
    for row, (ax, name) in enumerate(zip(panels, table.index, strict=True)):
        centre, lower, upper = (line[:, row] for line in lines)
        plotting.band(ax, time, centre, lower, upper, label="simulated")
        if np.isfinite(targets[:, row]).all():
            plotting.target(ax, time, targets[:, row])
        ax.set(title=name, ylabel=unit)
        plotting.time_axis(ax, time)
    plotting.finish(panels, place, *notes)
    return figure
