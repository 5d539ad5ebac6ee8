"""The tables and figures that several reports have."""

from collections.abc import Collection, Iterable, Mapping

import pandas as pd

import jaxepi as je
from jaxepi import plotting
from jaxepi.plotting import Figure
from jaxepi.reports.study import Study


def summarise(runs: je.Results, outcomes: Iterable[tuple[str, str]]) -> pd.DataFrame:
    """For each scenario and each pair of an output and a measure: the mean over replicates, and their spread."""
    table = pd.concat(runs.describe(output, measure=measure) for output, measure in outcomes)
    table = table.sort_values("scenario", kind="stable", ignore_index=True).astype({"scenario": str})
    return table[["scenario", "output", "measure", "mean", "se", "lower", "median", "upper"]]


def summary(study: Study, runs: je.Results, *more: tuple[str, str]) -> pd.DataFrame:
    """Write `summary.csv`: the total of each flow, the end of each other output, the peaks of states, and `more`."""
    model = study.model
    outcomes = [(name, "total" if name in study.flows else "final") for name in model.outputs]
    counts = [name for name in model.outputs if name.endswith("_num") and name not in study.flows]
    outcomes += [(name, "peak") for name in counts if name not in [first for first, *_ in study.counts.values()]]
    table = summarise(runs, [*outcomes, *more])
    study.report.save("summary", table)
    return table


def bands_note(study: Study) -> str:
    """What the lines and bands of a figure are."""
    if study.replicates == 1:
        return f"{study.scale}."
    return f"Means of {study.scale}; bands hold the middle {plotting.COVERAGE:.0%} of replicates."


def panels(
    runs: je.Results,
    labels: Mapping[str, tuple[str, str]],
    time: str,
    *,
    scenario: str | None = None,
    unbanded: Collection[str] = (),
    legend: bool = True,
) -> Figure:
    """A new figure of outputs over time. `labels` gives each output's title and unit."""
    figure, axes = plotting.grid(len(labels))
    for ax, (output, (title, unit)) in zip(axes, labels.items(), strict=True):
        runs.plot(output, scenarios=scenario, level=0 if output in unbanded else plotting.COVERAGE, ax=ax)
        ax.set(title=title, xlabel=time, ylabel=unit)
        ax.ticklabel_format(axis="y", useOffset=False)
        if own := ax.get_legend():
            own.remove()
    if legend and len(entries := plotting.legend_entries(axes)) > 1:
        plotting.legend(axes, entries)
    return figure


def states(runs: je.Results, names: Mapping[str, str], time: str) -> Figure:
    """A new figure of one scenario's counts by state, in one panel. `names` has the words for each output."""
    figure, (ax,) = plotting.grid(1)
    runs.plot(list(names), panels="scenarios", ax=ax)
    ax.set(xlabel=time, ylabel="people")
    plotting.legend([ax], dict(zip(names.values(), ax.lines, strict=True)))
    return figure


def diagnostics(study: Study, found: je.Diagnostics, layer: str, time: str) -> None:
    """A layer's formation, duration and dissolution against their targets."""
    report, (file, name, scale) = study.report, study.words_for(found, layer, time)
    tables = {kind: getattr(found, kind) for kind in ("formation", "duration", "dissolution")}
    table = pd.concat(tables, names=["table", "statistic"]).reset_index()
    report.save(file, table)
    shown = table[["table", "statistic", "target", "mean", "se"]]
    differences = {"pct_diff": table["pct_diff"].map("{:.2f}".format), "z": table["z"].map("{:.1f}".format)}
    report.show(f"Diagnostics: the {name} alone, in {scale}", shown.assign(**differences).replace("nan", "-"))
