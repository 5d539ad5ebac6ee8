"""The look that all figures share: colours, panels, axes, bands, legends and captions."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import matplotlib.artist
    import matplotlib.axes
    import matplotlib.axis
    import matplotlib.figure

# Matplotlib is slow to import, so annotations use these names for its classes.
Artist: TypeAlias = "matplotlib.artist.Artist"
Axes: TypeAlias = "matplotlib.axes.Axes"
Axis: TypeAlias = "matplotlib.axis.Axis"
Figure: TypeAlias = "matplotlib.figure.Figure"
Place: TypeAlias = "Axes | Sequence[Axes] | None"

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933")
"""For what a model gives. The first six are Okabe and Ito's, which stay distinct under colour blindness."""
DATA = "black"
"""Kept for what a model is compared with: observations, targets and published values."""
GREY = "0.4"
"""For captions, error bars and guides."""
DASHES: tuple[Any, ...] = ("-", (0, (5, 2)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)))

COVERAGE = 0.95
"""That of a band or an interval, unless a table that it comes from has another."""
STANDARD_ERRORS = 1.96
"""The half-width of a normal confidence interval with that coverage."""

BAND_ALPHA = 0.18
STEPS = "time (steps)"

_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small", "title_fontsize": "small", "alignment": "left"}
_LEGEND_ROWS = 15


def grid(
    n: int, ax: Place = None, *, columns: int | None = None, side: float | None = None
) -> tuple[Figure, list[Axes]]:
    """`n` panels in reading order, and their figure: a new one, or that of `ax`.

    `ax` is an Axes for each panel, or one that is divided among them. New panels are `side` inches square, if given.
    """
    import matplotlib.pyplot as plt

    rows = math.ceil(n / (columns or (3 if n <= 9 else 4)))
    columns = columns or math.ceil(n / rows)
    given: list[Any] = [] if ax is None else list(np.ravel(np.asarray(ax, object)))
    if not all(isinstance(each, plt.Axes) for each in given) or (ax is not None and len(given) not in (1, n)):
        raise ValueError(f"ax= takes one Axes, or one for each of the plot's {n} panel{'s' * (n > 1)}.")
    if len(given) == n:
        return given[0].figure, given
    if given:
        figure, cells = given[0].figure, given[0].get_subplotspec().subgridspec(rows, columns)
        given[0].remove()
    else:
        size = (6.4, 4.2) if n == 1 else (4.0 * columns, 3.0 * rows + 0.3)
        figure = plt.figure(figsize=(side * columns, side * rows) if side else size, layout="constrained")
        cells = figure.add_gridspec(rows, columns)
    return figure, [_styled(figure.add_subplot(cells[panel])) for panel in range(n)]


def colours(n: int) -> Sequence[str]:
    """`n` distinct colours: the palette while it lasts, and otherwise a ramp from dark to light."""
    if n <= len(COLOURS):
        return COLOURS[:n]
    import matplotlib

    return [matplotlib.colors.to_hex(colour) for colour in matplotlib.colormaps["viridis"](np.linspace(0.1, 0.9, n))]


def styles(n: int) -> list[dict[str, Any]]:
    """The `color` and `linestyle` of `n` lines. Neighbours on the ramp look alike, so they differ in dashes too."""
    dashes = DASHES if n > len(COLOURS) else DASHES[:1]
    return [{"color": colour, "linestyle": dashes[at % len(dashes)]} for at, colour in enumerate(colours(n))]


def date_axis(axis: Axis) -> None:
    """Give an axis of dates a few short labels."""
    from matplotlib import dates

    axis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=7, interval_multiples=True))
    formatter = dates.ConciseDateFormatter(locator)
    # Where the ticks are days, each names its month, since a bare "13" does not read as a date.
    formatter.formats[2], formatter.zero_formats[2], formatter.offset_formats[2] = "%d\n%b", "%d\n%b", "%Y"
    axis.set_major_formatter(formatter)


def time_axis(ax: Axes, times: np.ndarray | pd.Index | pd.Series) -> None:
    """Label the horizontal axis, which has these steps or dates."""
    if times.dtype.kind == "M":
        date_axis(ax.xaxis)
    else:
        ax.set_xlabel(STEPS)
        ax.locator_params(axis="x", integer=True)


def band(
    ax: Axes,
    x: ArrayLike,
    centre: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    color: str = COLOURS[0],
    *,
    among: int = 1,
    **line: Any,
) -> None:
    """Draw a line, which takes the options in `line`, and shade from `lower` to `upper` around it."""
    shade(ax, x, lower, upper, color, among=among)
    ax.plot(x, centre, color=color, linewidth=1.6, **line)


def shade(
    ax: Axes, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, color: str = COLOURS[0], *, among: int = 1
) -> None:
    """Draw a band without its line. One `among` many is fainter, so that together they do not hide the lines."""
    ax.fill_between(x, lower, upper, color=color, alpha=np.clip(2 * BAND_ALPHA / among, 0.04, BAND_ALPHA), linewidth=0)


def observed(ax: Axes, x: ArrayLike, y: ArrayLike, label: str = "observed", color: str = DATA) -> None:
    """Draw data as dots."""
    ax.plot(x, y, "o", color=color, markersize=3.5, label=label)


def mark(ax: Axes, times: np.ndarray | pd.DatetimeIndex, label: str) -> None:
    """Draw an upright line at one time, or shade between two, with a label along it."""
    if len(times) == 1:
        ax.axvline(times[0], color=GREY, linewidth=0.8, linestyle="--")
    else:
        ax.axvspan(times[0], times[1], color=GREY, alpha=0.12, linewidth=0, zorder=0)
    place = {"xycoords": ax.get_xaxis_transform(), "xytext": (3, -2), "textcoords": "offset points"}
    ax.annotate(label, (ax.convert_xunits(times[0]), 1), rotation=90, va="top", fontsize="small", color=GREY, **place)  # type: ignore[arg-type]


def band_levels(level: float | Sequence[float]) -> list[float]:
    """The shares that nested bands hold, from the narrowest. A share of 0 has no band."""
    levels = np.atleast_1d(level)
    if levels.ndim != 1 or levels.dtype.kind not in "biuf" or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"level is the share to shade, from 0 to 1, or several, as in [0.5, 0.95], not {level!r}.")
    return np.unique(levels[levels > 0]).tolist()


def percentages(levels: Sequence[float]) -> str:
    """Such as "50%, 80% and 95%"."""
    return " and ".join(", ".join(f"{100 * level:g}%" for level in levels).rsplit(", ", 1))


def target(ax: Axes, x: ArrayLike, y: ArrayLike) -> None:
    """Draw a target, which is one value or one for each `x`, as a dashed line."""
    ax.plot(x, np.broadcast_to(y, np.shape(x)), color=DATA, linestyle="--", linewidth=1.1, label="target")


def bars(
    ax: Axes,
    names: Sequence[object],
    values: ArrayLike,
    ends: tuple[ArrayLike, ArrayLike] | None = None,
    label: str | None = None,
) -> None:
    """Draw a horizontal bar for each name, from the top down, with a line between the `ends` of its interval."""
    rows = np.arange(len(names))
    ax.barh(rows, np.nan_to_num(np.asarray(values, float)), color=COLOURS[0], alpha=0.45, height=0.6, label=label)
    if ends is not None:
        ax.hlines(rows, *ends, color=COLOURS[0], linewidth=2)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(rows, list(map(str, names)))
    ax.set_ylim(len(rows) - 0.5, -0.5)


def finish(
    axes: Sequence[Axes], place: Place, note: str = "", brief: str = "", *, least: int = 2, title: str = ""
) -> None:
    """Add the legend, if it has at least `least` entries, and say what the lines and bands are.

    A new figure has its legend beside the panels and the `note` at its foot. A figure that the user gave as `place`
    keeps its layout, so there the legend goes inside the first panel, headed by the note's `brief` form.
    """
    entries = legend_entries(axes)
    entries = entries if len(entries) >= least else {}
    if place is None:
        legend(axes, entries, title)
        caption(figure_of(axes[0]), note)
    elif entries or brief:
        axes[0].legend(entries.values(), list(entries), title=title or brief or None, **_LEGEND)
    as_typed(axes)


def legend(axes: Sequence[Axes], entries: Mapping[str, Artist], title: str = "") -> None:
    """Put a legend to the right of the panels, where it hides no data, and widen the figure to make space for it."""
    if not entries:
        return
    figure = figure_of(axes[0])
    options = _LEGEND | {"title": title or None, "ncols": math.ceil(len(entries) / _LEGEND_ROWS)}
    if len(axes) == 1:
        box = axes[0].legend(entries.values(), list(entries), loc="upper left", bbox_to_anchor=(1, 1), **options)
    else:
        box = figure.legend(entries.values(), list(entries), loc="outside right center", **options)
    as_typed(axes)  # before measuring, which would fail on a name that is bad mathematics
    figure.set_figwidth(figure.get_figwidth() + box.get_window_extent().width / figure.dpi)


def figure_of(ax: Axes) -> Figure:
    """The figure, or the part of one, that has a panel."""
    return cast(Figure, ax.figure)


def caption(figure: Figure, note: str) -> None:
    """Write a note at the foot of a figure, in place of any that is there."""
    if note:
        figure.supxlabel(textwrap.fill(note, int(14 * figure.get_figwidth())), fontsize="small", color=GREY)


def legend_entries(axes: Sequence[Axes]) -> dict[str, Artist]:
    """An artist for each label in some panels. Unlike matplotlib, this keeps names that start with an underscore."""
    entries: dict[str, Artist] = {}
    for ax in axes:
        artists: list[Any] = [*ax.lines, *ax.collections, *ax.patches, *ax.containers]
        for artist in artists:
            if not re.fullmatch(r"|_(child\d+|container\d+|nolegend_)", label := str(artist.get_label() or "")):
                entries.setdefault(label, artist)
    return entries


def as_typed(axes: Sequence[Axes]) -> None:
    """Show titles, labels and legends literally. Matplotlib would take text between dollar signs for mathematics."""
    figure = figure_of(axes[0])
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in axes))]
    texts = [*figure.texts, *(text for legend in legends for text in (*legend.get_texts(), legend.get_title()))]
    for ax in axes:
        texts += [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        texts += [
            text
            for axis in (ax.xaxis, ax.yaxis)
            if axis.get_scale() == "linear"
            for text in axis.get_ticklabels()
            if "$" in text.get_text()
        ]
    for text in texts:
        text.set_parse_math(False)


def _styled(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_prop_cycle(color=COLOURS)
    return ax
