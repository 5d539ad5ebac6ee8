"""How far fitted layers drifted from their targets in a run, and what to tell the user."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from jaxepi.runs import tables
from jaxepi.runs.plan import Plan

_KEYS = ["scenario", "time", "layer", "statistic"]
_COLUMNS = [*_KEYS, "target", "mean", "pct_diff", "se", "z", "replicates"]
_PERCENT, _Z = 5, 4


def drift_table(plan: Plan, checks: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Means over the checked replicates, from tables of checks whose runs are numbered as in the plan."""
    if not checks:
        return pd.DataFrame(columns=_COLUMNS)
    rows = tables.stacked(checks)
    rows = rows[rows["target"].notna() & ~rows.duplicated(["run", *_KEYS[1:]])]
    # Grouped in NumPy, because every `simulate` makes this table and pandas would take longer than a small run.
    keys = [rows["run"].to_numpy() // plan.replicates, *(rows[key].to_numpy() for key in _KEYS[1:])]
    order, seen = np.lexsort((rows["run"], keys[1], keys[0])), dict[tuple[Hashable, ...], int]()
    group = np.array(
        [seen.setdefault(key, len(seen)) for key in zip(*(x[order].tolist() for x in keys), strict=True)], int
    )
    if not seen:
        return pd.DataFrame(columns=_COLUMNS)
    count, each = np.bincount(group), [rows[name].to_numpy(float)[order] for name in ("target", "value", "variance")]
    target, value, variance = (np.bincount(group, x) / count for x in each)
    difference = value - target
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.bincount(group, (each[1] - each[0] - difference[group]) ** 2) / np.where(
            count > 1, count - 1, np.nan
        )
        # A few replicates may agree by chance, so the variance of independent ties serves as a lower bound.
        least = np.where(value != 0, variance * np.maximum(np.abs(target / value), 1), np.abs(target))
        se = np.sqrt(np.fmax(spread, least) / count)
        percent, z = (np.where(difference == 0, 0, difference / scale) for scale in (np.abs(target) / 100, se))
    scenario, *labels = map(list, zip(*seen, strict=True))
    columns = [plan.names(np.array(scenario)), *labels, target, value, percent, se, z, count]
    return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))


def drift_note(table: pd.DataFrame, multiplied: Collection[str]) -> str | None:
    """A message about the worst drift that exceeds both 5% and four standard errors, if there is one.

    A layer with a multiplier is meant to move in some scenarios, so it counts only if it drifts in all.
    """
    drifting = table[(table["pct_diff"].abs() > _PERCENT) & (table["z"].abs() > _Z)]
    if len(drifting):
        everywhere = drifting.groupby("layer")["scenario"].transform("nunique") == table["scenario"].nunique()
        drifting = drifting[everywhere | ~drifting["layer"].isin(multiplied)]
    if drifting.empty:
        return None
    # A target of 0 comes last, since no fit can hold it against people who change while they have a tie.
    held = drifting[drifting["target"] != 0]
    worst = drifting.loc[(held if len(held) else drifting)["z"].abs().idxmax()]
    advice = (
        "To hold the targets, use model = je.refit(model); if the population's make-up changes, fit with keep_degree."
        if len(held)
        else "The fit forms no such tie, so people have changed while they had one. sim.end_ties can end those."
    )
    others = ", ".join(repr(name) for name in drifting["layer"].unique() if name != worst["layer"])
    where = f" of scenario {worst['scenario']!r}" * (table["scenario"].nunique() > 1)
    return (
        f"layer {worst['layer']!r} has drifted from its targets{f' (also {others})' if others else ''}: at "
        f"step {worst['time']:,}{where}, {worst['statistic']} is {_shown(worst['mean'])} for a target of "
        f"{_shown(worst['target'])}, scaled to the population. The results' drift() has the whole table. {advice} "
        "If the drift is meant, give note_drift=False."
    )


def _shown(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
