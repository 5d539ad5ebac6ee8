"""The distribution of an outcome over replicates, as a table and as a histogram for each scenario."""

import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxepi import plotting
from jaxepi.plotting import Axes

_FEWEST_BINS, _MOST_BINS = 10, 60
_HEIGHT = 0.8  # of the tallest bar, where the rows are 1 apart


def statistics(values: np.ndarray, level: float, above: float | None) -> pd.DataFrame:
    """One row for each row of (scenarios, replicates) values. NaN is left out."""
    table = pd.DataFrame(values.T, dtype=float)
    found = table.quantile([0.5, (1 - level) / 2, (1 + level) / 2]).set_axis(["median", "lower", "upper"]).T
    found = found.assign(mean=table.mean(), se=table.sem())
    if above is None:
        return found
    if not isinstance(above, numbers.Real) or np.isnan(above):
        raise ValueError(f"above is the size that an outcome may exceed, such as 100, not {above!r}.")
    return found.assign(chance_above=(table > above).sum() / table.count())


def ridges(
    outcomes: Mapping[str, np.ndarray], label: str, level: float, above: float | None, ax: "Axes | None"
) -> "Axes":
    """Draw each scenario's histogram, one below another on common bins, over its median and interval."""
    values = np.array(list(outcomes.values()), float)
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError(f"The {label} is infinite in some replicates, or NaN in all, and so has no histogram.")
    found, edges = statistics(values, level, above), _edges(values[~np.isnan(values)], values.shape[1])
    figure, (panel,) = plotting.grid(1, ax)
    rows = -np.arange(len(values))
    for row, own, colour, (_, each) in zip(rows, values, plotting.colours(len(rows)), found.iterrows(), strict=True):
        counts = np.histogram(own[~np.isnan(own)], edges)[0]
        tops = row + _HEIGHT * counts / max(counts.max(), 1)
        panel.stairs(tops, edges, baseline=row, fill=True, color=colour, alpha=0.6, linewidth=0)
        panel.plot([each["lower"], each["upper"]], [row - 0.07] * 2, color=colour, linewidth=1.6)
        panel.plot(each["median"], row - 0.07, "o", color=colour, markersize=5)
        if above is not None:
            text = f"{100 * each['chance_above']:.3g}% above {above:,.10g}"
            panel.text(1.01, row + _HEIGHT / 2, text, transform=panel.get_yaxis_transform(), va="center", size="small")
    if above is not None:
        panel.axvline(above, color=plotting.GREY, linewidth=0.8, linestyle="--")
    panel.set_yticks(rows + _HEIGHT / 2, list(outcomes))
    panel.set(xlabel=label, ylim=(rows[-1] - 0.2, 0.9))
    panel.tick_params(axis="y", length=0)
    panel.xaxis.set_major_formatter("{x:,.10g}")
    if ax is None:
        panel.spines["left"].set_visible(False)
        figure.set_figheight(max(figure.get_figheight(), 1 + 0.4 * len(rows)))
    note = f"Histograms of {values.shape[1]:,} replicates, each scaled to its own tallest bar. Dots are medians"
    plotting.finish([panel], ax, f"{note}, and lines hold the middle {100 * level:g}%.")
    return panel


def _edges(values: np.ndarray, replicates: int) -> np.ndarray:
    """Equal bins. Those for whole numbers each hold the same number of them."""
    count, low, high = int(np.clip(2 * np.sqrt(replicates), _FEWEST_BINS, _MOST_BINS)), values.min(), values.max()
    if (values != np.round(values)).any():
        return np.histogram_bin_edges(values, count)
    width = np.ceil((high - low + 1) / count)
    return low - 0.5 + width * np.arange((high - low) // width + 2)
