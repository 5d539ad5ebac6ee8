"""Figures of a fit, of the course of fitting, and of parameters in pairs."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import dates, plotting
from jaxepi.calibration.priors import LEVELS
from jaxepi.calibration.samplers.sample import resample
from jaxepi.plotting import COLOURS, Axes, Axis, Figure, Place
from jaxepi.storage import Manifest

BAND = (0.05, 0.95)

Scales = Mapping[str, Manifest]
"""As `ObservedModel.axes` gives them."""

_FIT, _ESTIMATE, _MEDIAN, _LEAST = COLOURS[:4]
_DOTS = 1500
_LEAST_FOR_A_LINE = 4
_LONGEST_LABELS = 32  # the characters that fit side by side under a panel


def fit(
    fitted: pd.DataFrame,
    scales: Scales,
    place: Place,
    check: str = "",
    failed: Mapping[tuple[str, str], str] | None = None,
) -> Figure:
    """The observed values against their bands. A `check` has a title, and perhaps statistics that `failed`."""
    fitted, shown = fitted.copy(), ["observed", "fitted", "lower", "upper"]
    for name in (name for name, scale in scales.items() if "sizes" in scale):
        own = fitted["target"] == name
        fitted.loc[own, shown] = fitted.loc[own, shown].div(scales[name]["sizes"], axis=0)
    axes, label = [], "predicted" if check else "fitted"
    for ax, name, rows, x in _panels(fitted, place):
        if len(rows) < _LEAST_FOR_A_LINE or x.dtype.kind == "O":
            ax.vlines(x, rows["lower"], rows["upper"], color=_FIT, alpha=plotting.BAND_ALPHA, linewidth=18)
            ax.plot(x, rows["fitted"], "_", color=_FIT, markersize=18, markeredgewidth=1.6, label=label)
        else:
            plotting.band(ax, x, rows["fitted"], rows["lower"], rows["upper"], label=label)
        plotting.observed(ax, x, rows["observed"])
        ax.set_ylabel(scales[name]["label"])
        ax.set_ylim(bottom=0 if rows[shown].min(axis=None) >= 0 and "sizes" in scales[name] else None)
        if wrong := [(failed or {}).get((name, group)) for group in rows["group"].unique()]:
            wrong_ones = ", ".join(dict.fromkeys(filter(None, wrong)))
            ax.set_title(ax.get_title() + f"\nfailed: {wrong_ones}" * bool(wrong_ones))
        axes.append(ax)
    share = f"{BAND[1] - BAND[0]:.0%}"
    note = f"{check}. " * bool(check) + f"Lines are means of runs; bands are {share} prediction intervals."
    plotting.finish(axes, place, note, f"mean, {share} band")
    return plotting.figure_of(ax)


def residuals(table: pd.DataFrame, place: Place) -> Figure:
    """Each residual as a stem, coloured by its sign so that runs stand out."""
    axes = []
    for ax, _, rows, x in _panels(table, place):
        colours = np.where(rows["residual"] > 0, _ESTIMATE, _FIT).tolist()
        ax.axhspan(-plotting.STANDARD_ERRORS, plotting.STANDARD_ERRORS, color=plotting.GREY, alpha=0.12, linewidth=0)
        ax.axhline(0, color=plotting.GREY, linewidth=0.8)
        ax.vlines(x, 0, rows["residual"], colors=colours, linewidth=1)
        ax.scatter(x, rows["residual"], s=12, c=colours)
        ax.set_ylabel("standardised residual")
        axes.append(ax)
    plotting.finish(axes, place, "Observed less predicted, in standard deviations. The band should hold about 95%.")
    return plotting.figure_of(ax)


def _panels(table: pd.DataFrame, place: Place) -> Iterator[tuple[Axes, str, pd.DataFrame, pd.Series]]:
    """Yield a panel, with its target, rows and x, for each series and for each target with one value a group."""
    panels = []
    for name, rows in table.groupby("target", sort=False):
        groups = [("all", rows)] if rows["group"].is_unique else rows.groupby("group", sort=False)
        panels += [(name, name if group == "all" else f"{name}: {group}", part) for group, part in groups]
    for ax, (name, title, rows) in zip(plotting.grid(len(panels), place)[1], panels, strict=True):
        when = next((rows[key] for key in ("date", "time") if key in rows and rows[key].notna().all()), None)
        by_group = when is None or rows["group"].nunique() > 1
        x = rows["group"].astype(object) if when is None or by_group else when
        ax.set_title(title)
        if not by_group and len(rows) < _LEAST_FOR_A_LINE:
            x = x.map(("{:%d %b %Y}" if x.name == "date" else "{:.0f}").format).astype(object)
        yield ax, name, rows, x
        ax.set_xlabel({"group": "group" * (len(rows) > 1), "date": "date", "time": plotting.STEPS}[x.name])
        if x.dtype.kind == "O":
            ax.set_xlim(-0.5, len(rows) - 0.5)
            ax.tick_params(axis="x", labelrotation=90 * (sum(map(len, x)) > _LONGEST_LABELS))
        else:
            plotting.time_axis(ax, x)
        ax.ticklabel_format(axis="y", style="plain", useOffset=False)


def search_trace(trace: pd.DataFrame, best: pd.Series, logarithmic: Mapping[str, bool], place: Place) -> Figure:
    """The candidates of each generation: their least and median loss, and their parameters."""
    figure, (first, *others) = plotting.grid(1 + len(logarithmic), place)
    losses = trace.groupby("generation")["loss"].agg(["median", "min"])
    first.plot(losses["median"], color=_MEDIAN, label="median loss")
    first.plot(losses["min"], color=_LEAST, label="lowest loss")
    first.set(title="loss", xlabel="generation")
    _scale(first.yaxis, losses.stack().replace(np.inf, np.nan), losses["min"].min() > 0, ticks=6)
    for ax, (name, log) in zip(others, logarithmic.items(), strict=True):
        ax.plot(trace["generation"], trace[name], ".", color=_FIT, alpha=0.4, markersize=4, label="candidate")
        ax.axhline(best[name], color=_ESTIMATE, linewidth=1.2, label="estimate")
        ax.set(title=name, xlabel="generation")
        _scale(ax.yaxis, trace[name], log, ticks=6)
    for ax in (first, *others):
        ax.locator_params(axis="x", integer=True)
    plotting.finish([first, *others], place)
    return figure


def temperature_trace(trace: pd.DataFrame, place: Place) -> Figure:
    """The temperature and the effective draws against the runs made."""
    figure, (left, right) = plotting.grid(2, place)
    left.plot(trace["runs"], trace["temperature"], "o-", color=COLOURS[0], markersize=4)
    left.set(title="temperature", xlabel="runs")
    _scale(left.yaxis, trace["temperature"], True, ticks=6)
    right.plot(trace["runs"], trace["effective"], "o-", color=COLOURS[1], markersize=4)
    right.set(title="effective sample size", xlabel="runs", ylim=(0, None))
    return figure


def filter_trace(trace: pd.DataFrame, place: Place) -> Figure:
    """The effective number of a filter's particles, and of their first ancestors, at each observation."""
    figure, (ax,) = plotting.grid(1, place)
    ax.plot(trace["time"], trace["effective"], "o-", color=COLOURS[0], markersize=4, label="particles")
    ax.plot(trace["time"], trace["ancestors"], "o-", color=COLOURS[1], markersize=4, label="their first ancestors")
    ax.set_ylabel("effective sample size")
    plotting.time_axis(ax, trace["time"])
    _scale(ax.yaxis, trace[["effective", "ancestors"]].stack(), True, ticks=6)
    plotting.finish([ax], place)
    return figure


def pairs(table: pd.DataFrame, parameters: Mapping[str, Manifest], place: Place) -> Figure:
    """Histograms on the diagonal, each with its prior, and scatter plots below it, of points drawn by weight."""
    dots = table.iloc[resample(np.random.default_rng(0), table["weight"].to_numpy(), _DOTS)]
    logarithmic = {name: about["log"] for name, about in parameters.items()}
    for ax, x, y in _triangle(dots, logarithmic, place):
        if x == y:
            _histogram(ax, dots[x], logarithmic[x], parameters[x].get("quantiles"))
        else:
            ax.plot(dots[x], dots[y], ".", color=_FIT, alpha=0.12, markersize=5, markeredgewidth=0)
    if place is None:
        plotting.caption(
            plotting.figure_of(ax), "Draws from the posterior. Lines are the priors' densities, on the same scale."
        )
    return plotting.figure_of(ax)


def search_pairs(trace: pd.DataFrame, best: pd.Series, logarithmic: Mapping[str, bool], place: Place) -> Figure:
    """Each candidate as a cross, in grey by the rank of its loss, with the loss itself on the diagonal."""
    tried = trace[np.isfinite(trace["loss"])].sort_values("loss", ascending=False)
    marks: dict[str, Any] = {"marker": "+", "s": 18, "linewidths": 0.7, "cmap": "Greys", "vmin": -0.3 * len(tried)}
    for position, (ax, x, y) in enumerate(_triangle(tried, logarithmic, place)):
        ax.scatter(tried[x], tried["loss" if x == y else y], c=np.arange(len(tried)), **marks)
        if x == y:
            ax.axvline(best[x], color=_ESTIMATE, linewidth=1.2)
            _scale(ax.yaxis, tried["loss"], tried["loss"].min() > 0, ticks=4)
            ax.set_ylabel("loss", fontsize=9)
            ax.tick_params(labelleft=True)
        else:
            ax.plot([best[x]], [best[y]], "*", color=_ESTIMATE, markersize=11)
        if not position:
            ax.set_title("Where the search looked:\nnot a posterior", fontsize=10, loc="left")
    if place is None:
        plotting.caption(
            plotting.figure_of(ax), "Crosses are candidates, darker for a lower loss; stars and lines are the estimate."
        )
    return plotting.figure_of(ax)


def _triangle(table: pd.DataFrame, logarithmic: Mapping[str, bool], place: Place) -> Iterator[tuple[Axes, str, str]]:
    """Yield a panel for each parameter and each pair, with the names of its x and y.

    A panel gets its scales and labels once the caller has drawn in it, since those depend on the data.
    """
    if not (names := list(logarithmic)):
        raise ValueError("No parameter was free, so there are no pairs to plot.")
    axes = plotting.grid(len(names) ** 2, place, columns=len(names), side=max(2.0, 4.5 / len(names)))[1]
    for (row, column), ax in zip(np.ndindex(len(names), len(names)), axes, strict=True):
        x, y = names[column], names[row]
        if column > row:
            ax.set_visible(False)
            continue
        if row > column:
            ax.sharex(axes[column * (len(names) + 1)])
        yield ax, x, y
        if row > column:
            _scale(ax.yaxis, table[y], logarithmic[y], ticks=4)
            ax.tick_params(labelleft=column == 0)
            ax.set_ylabel(y if column == 0 else "", fontsize=9)
        _scale(ax.xaxis, table[x], logarithmic[x], ticks=3)
        ax.set_xlabel(x if row == len(names) - 1 else "", fontsize=9)
        ax.tick_params(labelsize=8, labelbottom=row == len(names) - 1)
    plotting.as_typed(axes)


def _histogram(ax: Axes, values: pd.Series, log: bool, prior: list[float] | None) -> None:
    """The shares of the draws and of the prior in bins that reach a little beyond the draws, within the prior."""
    dated, wide = values.dtype.kind == "M", _is_wide(values, log)
    numbers = dates.to_days(pd.DatetimeIndex(values)) if dated else values.to_numpy()
    place, known = (np.log(x) if wide else np.asarray(x) for x in (numbers, prior or [numbers.min(), numbers.max()]))
    margin = 0.3 * np.ptp(place) or 1e-6
    low, high = np.clip(
        [place.min() - margin, place.max() + margin], min(known[0], place.min()), max(known[-1], place.max()) + 1e-9
    )
    edges = np.linspace(low, high, 25)
    middles = (edges[1:] + edges[:-1]) / 2
    shown = np.exp if wide else dates.from_days if dated else np.asarray
    ax.stairs(
        np.histogram(place, edges)[0] / len(place), shown(edges), fill=True, color=_FIT, alpha=0.7, label="posterior"
    )
    if prior:
        density = np.interp(middles, (known[1:] + known[:-1]) / 2, np.diff(LEVELS) / np.maximum(np.diff(known), 1e-300))
        ax.plot(shown(middles), density * (edges[1] - edges[0]), color=_ESTIMATE, linewidth=1.4, label="prior")
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def _is_wide(values: pd.Series, log: bool) -> bool:
    return log and values.max() > 10 * values.min()


def _scale(axis: Axis, values: pd.Series, log: bool, *, ticks: int) -> None:
    """Give an axis a few short labels, and a log scale if `log` is set and the values span a factor of ten."""
    from matplotlib import ticker
    from matplotlib.dates import DateFormatter

    if values.dtype.kind == "M" and (values.max() - values.min()).days > 150:
        plotting.date_axis(axis)
    elif values.dtype.kind == "M":
        axis.set_major_locator(ticker.MaxNLocator(min(ticks, 5), integer=True, min_n_ticks=1))
        axis.set_major_formatter(DateFormatter("%d %b"))
    elif _is_wide(values, log):
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3) if values.max() < 300 * values.min() else (1,)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
    else:
        axis.set_major_locator(ticker.MaxNLocator(ticks))
