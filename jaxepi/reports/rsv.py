"""The report of the RSV model."""

import itertools
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

import jaxepi as je
from jaxepi import plotting
from jaxepi.models.rsv_model import LAYERS
from jaxepi.models.rsv_people import HOSP_RATES
from jaxepi.reports import parts
from jaxepi.reports.report import with_interval
from jaxepi.reports.study import Study

AGES = {"infant": "under 1", "young": "1-4", "school": "5-17", "adult": "18-64", "elderly": "65+"}
"""The years that each group covers, youngest first."""

SCENARIOS = {
    "none": "no measures",
    "elderly_vax": "vaccine for the elderly",
    "infant_proph": "prophylaxis for infants",
    "both": "both products",
    "npi": "restrictions",
}
"""What the figures call each scenario."""

CAVEAT = (
    "The values are illustrative. The products are modelled as blocking infection, although their trials measured "
    "severe disease."
)

_PRODUCTS = {"elderly_vax_coverage": "elderly", "infant_proph_coverage": "infant"}


def write(study: Study) -> None:
    """Attack rates, hospitalisations and those averted, and the two layers' diagnostics."""
    # The community's ties are all new each day, so a few days say enough.
    community = study.diagnose("community", "day", by="age", steps=20)
    # The family layer goes second, so that the model has been compiled by then and its code can be reused.
    layers = {"family": study.diagnose("family", "day", by="age"), "community": community}
    people = pd.Series(study.model.population["age"]).value_counts()
    attack = {f"attack_pct_{age}": _weighted({age: 100 / people[age]}) for age in AGES}
    attack["attack_pct"] = _weighted(dict.fromkeys(AGES, 100 / people.sum()))
    runs = study.simulate().assign(**attack, hospitalisations=_weighted(HOSP_RATES))
    summary = parts.summary(study, runs, *((name, "final") for name in (*attack, "hospitalisations")))
    final = (
        summary[summary["measure"] == "final"]
        .set_index(["output", "scenario"])
        .sort_index(level=0, sort_remaining=False)
    )

    _attack_rates(study, runs, final, people)
    _hospitalisations(study, final)
    _averted(study, runs, people)
    for name, found in layers.items():
        parts.diagnostics(study, found.result(), name, "day")
    _degrees(study, {name: found.result() for name, found in layers.items()})
    study.report.say(CAVEAT, "For the variation between replicates at five sizes, run `jaxepi convergence`.")


def per_1000_doses(averted: pd.DataFrame) -> pd.DataFrame:
    """A table from `Results.averted`, with its `per_dose` columns as `per_1000_doses`."""
    per_dose = averted.filter(like="per_dose")
    scaled = 1000 * per_dose.rename(columns=lambda name: name.replace("per_dose", "per_1000_doses"))
    return averted.drop(columns=per_dose.columns).join(scaled)


def _weighted(weights: Mapping[str, float]) -> Callable[[Mapping[str, np.ndarray]], np.ndarray | float]:
    return lambda series: sum(weight * series[f"cuminf_{age}"] for age, weight in weights.items())


def _attack_rates(study: Study, runs: je.Results, final: pd.DataFrame, people: pd.Series) -> None:
    outputs = {**{age: f"attack_pct_{age}" for age in AGES}, "all": "attack_pct"}
    table = pd.DataFrame({name: final.loc[output, "mean"] for name, output in outputs.items()})
    study.report.table("attack_rates", f"Attack rate: per cent infected by day {study.steps}", table.reset_index())

    titles = [*(f"{age} ({years}): {people[age]:,} people" for age, years in AGES.items()), "all ages"]
    labels = {output: (title, "per cent ever infected") for output, title in zip(outputs.values(), titles, strict=True)}
    figure = parts.panels(runs, labels, "day", legend=False)
    top = min(max(ax.get_ylim()[1] for ax in figure.axes), 100)
    for ax in figure.axes:
        ax.set_ylim(0, top)
        # A product barely changes the other groups, so lines coincide, and dashes let each show through.
        for line, dashes in zip(ax.lines, itertools.cycle(plotting.DASHES)):
            line.set_linestyle(dashes)
    plotting.legend(figure.axes, {SCENARIOS[name]: line for name, line in plotting.legend_entries(figure.axes).items()})
    note = f"{parts.bands_note(study)} Illustrative values."
    study.report.figure("attack_rates", figure, "RSV attack rate by age and scenario", note)


def _hospitalisations(study: Study, final: pd.DataFrame) -> None:
    by_age = pd.DataFrame({age: HOSP_RATES[age] * final.loc[f"cuminf_{age}", "mean"] for age in AGES})
    total = final.loc["hospitalisations"]
    table = by_age.assign(total=total["mean"], lower=total["lower"], upper=total["upper"]).reset_index()
    study.report.table(
        "hospitalisations",
        "Expected hospitalisations: infections times each group's risk. The middle 95% of replicates' totals lie from "
        "lower to upper",
        table,
    )
    figure, (ax,) = plotting.grid(1)
    before, names = by_age.cumsum(axis=1) - by_age, [SCENARIOS[name] for name in by_age.index]
    for (age, years), colour in zip(AGES.items(), plotting.COLOURS, strict=False):
        ax.barh(names, by_age[age], 0.6, left=before[age], color=colour, label=f"{age} ({years})")
    ax.hlines(names, total["lower"], total["upper"], color="0.15", linewidth=1.4)
    ax.set_xlabel(f"hospitalisations by day {study.steps}")
    ax.invert_yaxis()
    plotting.finish([ax], None)
    note = f"Bars are means of {study.scale}; lines hold the middle 95% of totals. Illustrative values."
    study.report.figure("hospitalisations", figure, "Expected RSV hospitalisations by age", note)


def _averted(study: Study, runs: je.Results, people: pd.Series) -> None:
    if len(runs.scenarios) == 1:
        study.report.say("For hospitalisations averted, run two or more scenarios, such as none and both.")
        return
    baseline = "none" if "none" in runs.scenarios else runs.scenarios[0]
    parameters = runs.parameters.set_index("scenario")
    doses: pd.Series = sum(parameters[coverage] * people[age] for coverage, age in _PRODUCTS.items())
    table = per_1000_doses(runs.averted("hospitalisations", baseline=baseline, doses=doses))
    table["doses"] = (doses.drop(baseline) - doses[baseline]).to_numpy()
    table.loc[table["doses"] <= 0, table.columns.str.startswith("per_1000")] = np.nan
    study.report.save("averted", table)
    labels = {"averted": "hospitalisations averted", "percent": "per cent", "per_1000_doses": "averted per 1,000 doses"}
    shown = {name: with_interval(table, name, f"{name}_lower", f"{name}_upper") for name in labels}
    study.report.show(
        f"Hospitalisations averted, against {baseline}, with paired 95% confidence intervals for the mean. Doses are "
        f"coverage times group size, beyond any in {baseline}",
        table[["scenario", "doses"]].assign(**shown),
    )
    study.report.say(
        f"Counting stops at day {study.steps}, so infections that are only delayed beyond it count as averted. "
        "A larger --steps shows how many."
    )

    figure, axes = plotting.grid(2)
    figure.set_size_inches(9.5, 3.8)
    names = [SCENARIOS[name] for name in table["scenario"]]
    for ax, column in zip(axes, ("averted", "per_1000_doses"), strict=True):
        plotting.bars(ax, names, table[column], (table[f"{column}_lower"], table[f"{column}_upper"]))
        ax.set_xlabel(labels[column])
    for row in np.flatnonzero(table["doses"] <= 0):
        axes[1].annotate(
            "no extra doses", (0, row), (4, 0), textcoords="offset points", va="center", color=plotting.GREY
        )
    note = f"Means of {study.scale}, with paired 95% confidence intervals. {CAVEAT}"
    title = f"RSV hospitalisations averted by day {study.steps}, against {SCENARIOS[baseline]}"
    study.report.figure("averted", figure, title, note)


def _degrees(study: Study, layers: Mapping[str, je.Diagnostics]) -> None:
    tables = {name: found.degree.assign(weight=pd.Series(LAYERS[name][1])) for name, found in layers.items()}
    tables = {name: table.loc[list(AGES)] for name, table in tables.items()}
    study.report.table("degree", "Mean degree by age", pd.concat(tables, names=["layer", "age"]).reset_index())
    infants = tables["community"].loc["infant"]
    study.report.say(
        "The published weights were meant as mean degrees, but they set only each layer's total of ties, and the pairs "
        "of groups that have no target share the remainder evenly. So infants have "
        f"{infants['mean']:.1f} community ties a day, not {infants['weight']:.0f}. "
        "The published model is kept as it is."
    )
    figure, axes = plotting.grid(len(tables))
    figure.set_size_inches(9.5, 3.8)
    for ax, (name, table) in zip(axes, tables.items(), strict=True):
        plotting.bars(ax, [f"{age} ({years})" for age, years in AGES.items()], table["mean"], label="simulated")
        plotting.observed(ax, table["weight"], np.arange(len(table)), "published weight")
        ax.set(title=name, xlabel="ties a person")
    plotting.finish(axes, None)
    note = "The weights set only each layer's total of ties, so the groups' degrees differ from them."
    study.report.figure("degree", figure, "Mean degree by age", note)
