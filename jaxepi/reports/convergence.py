"""How the variation between replicates of the RSV model falls as its population grows."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxepi as je
from jaxepi import plotting
from jaxepi.plotting import Figure
from jaxepi.reports.report import Report
from jaxepi.reports.rsv import AGES
from jaxepi.reports.study import announce

_PUBLISHED = {500: 0.91, 1000: 0.70, 2000: 0.28, 5000: 0.22, 10_000: 0.21}
"""By size, the CV among infants in the EpiModel Gallery, from five runs each."""

_FADED = 0.05
"""An outbreak that reaches less than this share of people counts as having faded out."""


def run(*, out: Path, replicates: int, seed: int, sizes: Sequence[int] = tuple(_PUBLISHED)) -> None:
    """Print and write the coefficient of variation of `cuminf` by age, with no interventions, at each size."""
    table = pd.concat([_at_size(size, replicates, seed) for size in sizes], ignore_index=True)
    report = Report(out)
    report.save("convergence", table)
    wide = table.pivot(index="size", columns="age", values="cv")[list(AGES)].rename_axis(columns=None)
    infants = table[table["age"] == "infant"].set_index("size")
    report.show(
        f"rsv, scenario none: the coefficient of variation (CV) of people ever infected, over {replicates:,} "
        f"replicates at each size, seed {seed}",
        wide.assign(infant_published=infants["published"], faded_pct=infants["faded_pct"]).reset_index(),
    )
    report.say(
        "The published CVs are the EpiModel Gallery's, and rest on five runs each. Its example draws ages from "
        "household types, where these runs have fixed shares, so the two are not strictly comparable.",
        f"faded_pct is the percentage of outbreaks that reached under {_FADED:.0%} of people: a small population has "
        "few first cases, and outbreaks that fade raise the CV of every group.",
    )
    note = (
        f"{replicates:,} replicates at each size, with no interventions. Vertical lines are 95% confidence intervals."
    )
    report.figure("convergence", _plot(table), "Variation between runs of the RSV model", note)
    report.finish()


def variation(values: np.ndarray) -> tuple[float, float]:
    """The coefficient of variation, and its standard error by the delta method, which does not assume normality."""
    mean, sd = values.mean(), values.std(ddof=1)
    if not sd:
        return (0.0, 0.0) if mean else (np.nan, np.nan)
    cv, z = sd / mean, (values - mean) / sd
    return cv, cv * np.std(z**2 / 2 - cv * z, ddof=1) / np.sqrt(len(values))


def _at_size(size: int, replicates: int, seed: int) -> pd.DataFrame:
    announce(f"Compiling rsv for {size:,} people, and making {replicates:,} runs...")
    model = je.models.rsv(size=size)
    runs = je.simulate(model, replicates=replicates, seed=seed, summary=_ever_infected)
    infected = {age: runs[age][0].astype(float) for age in AGES}
    faded = np.mean(sum(infected.values()) < _FADED * size)
    rows = []
    for age, values in infected.items():
        cv, se = variation(values)
        published = _PUBLISHED.get(size, np.nan) if age == "infant" else np.nan
        people = int((model.population["age"] == age).sum())
        rows.append((size, age, people, values.mean(), cv, se, published, 100 * faded))
    return pd.DataFrame(rows, columns=["size", "age", "people", "mean", "cv", "se", "published", "faded_pct"])


def _ever_infected(series: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
    return {age: series[f"cuminf_{age}"][-1] for age in AGES}


def _plot(table: pd.DataFrame) -> Figure:
    figure, (ax,) = plotting.grid(1)
    for age, rows in table.groupby("age", sort=False):
        half = plotting.STANDARD_ERRORS * rows["se"]
        ax.errorbar(rows["size"], rows["cv"], half, marker="o", markersize=4, label=f"{age} ({AGES[age]})")
    published = table.dropna(subset="published")
    plotting.observed(ax, published["size"], published["published"], "infant, published (5 runs)")
    ax.set(xscale="log", xlabel="people", ylabel="coefficient of variation of people ever infected", ylim=(0, None))
    ax.set_xticks(table["size"].unique(), [f"{size:,}" for size in table["size"].unique()])
    ax.minorticks_off()
    plotting.finish([ax], None)
    return figure
