"""Reproduction numbers, generation intervals, and who infects whom, from the table of cases.

A case's *age* is the steps since its infection. Cases that are still infected when a run ends are censored. Survival to
each age is the Kaplan-Meier estimate, and the rate of offspring at an age is that of the cases still at risk there.
"""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi import checks, messages
from jaxepi.processes.world import STATUS
from jaxepi.results.design import Design
from jaxepi.results.frames import Names

# An estimate is withheld, or warned of, if a larger share of cases outlasts the oldest age that was seen.
_MOST_OUTLASTING = 0.05


class _ByAge(NamedTuple):
    """A life table of cases, by age from 0.

    Attributes:
        count: the offspring seen at each age.
        rate: the offspring per case at risk.
        lasting: the share of cases that survive to each age, and to the age after the oldest that was seen.
    """

    count: Any
    rate: np.ndarray
    lasting: np.ndarray


def reproduction_numbers(design: Design, cases: pd.DataFrame, disease: Names, by: Names, every: int) -> pd.DataFrame:
    """`Results.reproduction_numbers`."""
    every, (cases, ages) = checks.whole_number("every", every, low=1), _followed(design, cases)
    tables, calendar = [], design.plan.calendar
    for labels, own in _strata(cases[cases["time"] >= design.first], disease, by):
        # Where replicates start on different dates, a cohort is the cases of the same dates.
        began = own["time"] + (calendar.steps_late(own["sim"].to_numpy(int) - 1) if calendar else 0)
        _, rate, lasting = _by_age(own, ages)
        oldest, censored = own["oldest"].to_numpy(), own["censored"].to_numpy()
        to_come = np.append(np.cumsum((rate * lasting[:-1])[::-1])[::-1], 0)
        scale = np.divide(censored, lasting[oldest + 1], out=np.zeros(len(own)), where=censored)
        each = own[["sim", "offspring", "censored"]].assign(
            time=design.first + (began - design.first) // every * every,
            cases=1,
            seen=np.cumsum(rate)[oldest],
            unseen=to_come[oldest + 1] * scale,
            outlasting=lasting[-1] * scale,
        )
        of_runs = each.groupby(["time", "sim"]).sum()
        total = of_runs.groupby("time").sum()
        known = (total["unseen"] <= total["seen"]) & (total["outlasting"] <= _MOST_OUTLASTING * total["cases"])
        growth = (1 + (total["unseen"] / total["seen"]).fillna(0)).where(known)
        mean, runs = total["offspring"] / total["cases"], design.plan.replicates
        squares = ((of_runs["offspring"] - of_runs["cases"].mul(mean, level="time")) ** 2).groupby("time").sum()
        error = np.sqrt(squares * (runs / (runs - 1) if runs > 1 else np.nan)) / total["cases"]
        table = total[["cases", "censored", "offspring"]].assign(r=mean * growth, se=error * growth)
        by_run = (of_runs["offspring"] / of_runs["cases"]).groupby("time")
        table = table.assign(lower=by_run.quantile(0.025) * growth, upper=by_run.quantile(0.975) * growth).reset_index()
        if calendar:
            table.insert(1, "date", calendar.dates(table["time"].to_numpy()))
        tables.append((labels, table))
    return _stacked(design, tables, ["time", "cases", "censored", "offspring", "r", "se", "lower", "upper"])


def generation_intervals(design: Design, cases: pd.DataFrame, disease: Names, by: Names) -> pd.DataFrame:
    """`Results.generation_intervals`."""
    cases, ages = _followed(design, cases)
    # A first case that begins in a later state than other cases do was infected at an unknown time.
    entry = pd.MultiIndex.from_frame(cases[["disease", "state"]])
    dated = (cases["time"] >= design.first) & entry.isin(entry[cases["parent"] >= 0].unique())
    tables = []
    for labels, own in _strata(cases[dated], disease, by):
        count, rate, lasting = _by_age(own, ages)
        if lasting[-1] > _MOST_OUTLASTING:
            messages.warn(
                f"In scenario {labels['scenario']!r}, about {lasting[-1]:.0%} of cases stay infected for longer than "
                f"the {len(rate) - 1:,} steps that were seen, so longer intervals are missing. Run more steps."
            )
        if count.any():
            share = rate * lasting[:-1] / (rate @ lasting[:-1])
            table = pd.DataFrame({"interval": np.arange(len(count)), "count": count, "share": share})
            tables.append((labels, table[: np.flatnonzero(count)[-1] + 1]))
    return _stacked(design, tables, ["interval", "count", "share"])


def who_infects_whom(design: Design, cases: pd.DataFrame, disease: Names, by: str | None) -> pd.DataFrame:
    """`Results.who_infects_whom`."""
    cases, keys = cases[cases["parent"] >= 0], {"layer": "layer"}
    if by is not None:
        _require_groups(cases, by)
        keys |= {f"infector_{by}": "infector", f"infected_{by}": "infected"}
        both = pd.concat([cases[f"infector_{by}"], cases[f"infected_{by}"]]).astype("category").dtype
        cases = cases.astype({f"infector_{by}": both, f"infected_{by}": both})
    cases, tables = cases.assign(layer=pd.Categorical(cases["layer"], design.layers)), []
    for labels, own in _strata(cases, disease, None):
        count = own.groupby(list(keys), observed=False).size()
        table = pd.DataFrame({"infections": count / design.plan.replicates, "share": count / count.sum()})
        tables.append((labels, table.reset_index().rename(columns=keys)))
    return _stacked(design, tables, [*keys.values(), "infections", "share"])


def chosen(cases: pd.DataFrame, disease: Names) -> pd.Series:
    """Which cases are of some diseases."""
    for name in checks.names(disease):
        checks.require_known("disease", name, cases["disease"].astype("category").cat.categories)
    return cases["disease"].isin(checks.names(disease)) | (disease is None)


def _followed(design: Design, cases: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """Cases with their `offspring` and the `oldest` age seen; and each generation interval, by its infector's row."""
    time, child = cases["time"].to_numpy(), np.flatnonzero(cases["parent"] >= 0)
    parent = child + (cases["parent"] - cases["case"]).to_numpy()[child]
    oldest = np.minimum(cases["end"].to_numpy(), design.last) - time
    np.maximum.at(oldest, parent, time[child] - time[parent])
    followed = cases.assign(offspring=np.bincount(parent, minlength=len(cases)), oldest=oldest)
    return followed, pd.Series(time[child] - time[parent], parent)


def _by_age(cases: pd.DataFrame, ages: pd.Series) -> _ByAge:
    oldest = cases["oldest"].to_numpy()
    at_risk = np.cumsum(np.bincount(oldest)[::-1])[::-1]
    count = np.bincount(ages[ages.index.isin(cases.index)], minlength=len(at_risk))
    ended = np.bincount(oldest[~cases["censored"].to_numpy()], minlength=len(at_risk))
    return _ByAge(count, count / at_risk, np.append(1, np.cumprod(1 - ended / at_risk)))


def _strata(cases: pd.DataFrame, disease: Names, by: Names) -> Iterator[tuple[dict[str, Hashable], pd.DataFrame]]:
    """Each scenario's cases of each disease, or of the named ones together, in each group."""
    keys = {"scenario": "scenario"}
    if disease is None and list(cases["disease"].astype("category").cat.categories) != [STATUS]:
        keys["disease"] = "disease"
    for name in checks.names(by):
        _require_groups(cases, name)
        keys[f"infected_{name}"] = name
    for values, own in cases[chosen(cases, disease)].groupby(list(keys), observed=True):
        yield dict(zip(keys.values(), values, strict=True)), own


def _require_groups(cases: pd.DataFrame, by: str) -> None:
    if f"infected_{by}" not in cases:
        raise ValueError(f"The cases' {by!r} was not recorded. Call simulate with by={by!r}.")


def _stacked(
    design: Design, tables: list[tuple[dict[str, Hashable], pd.DataFrame]], columns: list[str]
) -> pd.DataFrame:
    parts = [pd.concat([pd.DataFrame(labels, table.index), table], axis=1) for labels, table in tables]
    table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["scenario", *columns])
    return table.assign(scenario=pd.Categorical(table["scenario"], list(design.plan.scenarios)))
