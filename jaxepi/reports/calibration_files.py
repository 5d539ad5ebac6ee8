"""The files that every ready-made calibration writes."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from jaxepi import storage
from jaxepi.api import Calibration, Posterior
from jaxepi.plotting import Figure
from jaxepi.reports.report import write_csv, write_figure

_SAVED = ("calibration", "posterior")


def prepare(out: Path) -> None:
    """Make the folder, and find out now rather than after the fit if it cannot take the results."""
    out.mkdir(parents=True, exist_ok=True)
    for name in _SAVED:
        storage.require_writable(out / name, overwrite=True)


def parameter_table(fit: Calibration, estimates: pd.DataFrame) -> pd.DataFrame:
    """By parameter: the `value` that fits best, the posterior's `median` and 90% interval, and the `prior`."""

    def text(value: float | pd.Timestamp) -> str:
        return f"{value.round('D'):%Y-%m-%d}" if isinstance(value, pd.Timestamp) else f"{value:.4g}"

    # A quantity that is derived from the posterior has no best value or prior of its own.
    best = fit.estimates["value"].reindex(estimates.index).fillna(estimates["median"])
    numbers = pd.concat([best, estimates[["median", "lower", "upper"]]], axis=1).map(text)
    return numbers.assign(prior=estimates["prior"].fillna("derived")).rename_axis("parameter").reset_index()


def write(
    out: Path,
    fit: Calibration,
    draws: Posterior,
    tables: Mapping[str, pd.DataFrame],
    figures: Mapping[str, tuple[Figure, str]],
) -> None:
    """Save the two results, the tables, the figures of the parameters, and other `figures`, each with its title."""
    for name, result in zip(_SAVED, (fit, draws), strict=True):
        result.save(out / name, overwrite=True)
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv", 6)
    write_figure(fit.plot_trace(), out / "trace.png", "The search for the best fit")
    write_figure(draws.plot_pairs(), out / "pairs.png", "The posterior of the parameters")
    for name, (figure, title) in figures.items():
        write_figure(figure, out / f"{name}.png", title)
    print(f"\nTables and figures are in {out}.")
