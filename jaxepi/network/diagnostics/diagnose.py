"""Checking a layer by simulation: does it keep its targets, and do its ties last as long as they should?"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import take
from jaxepi.network import features, pairsets
from jaxepi.network.diagnostics import plots
from jaxepi.network.fitting.fitted import FittedLayer, FittedRule
from jaxepi.network.fitting.persistence import Durations
from jaxepi.network.formula.catalogue import OwnTerm, read_terms
from jaxepi.network.formula.groups import factor_of, groups_of
from jaxepi.network.formula.monitor import Monitor, among, tally
from jaxepi.network.formula.terms import Edges, NodeFactor, Term
from jaxepi.network.law import Factor
from jaxepi.network.layer import Layer, People, Setting, TieSlots, rule_of
from jaxepi.network.sampling.evolve import evolve
from jaxepi.plotting import Figure, Place
from jaxepi.population import Population

_MOST_GROUPS = 30
_MOST_VALUES = 250_000_000
_STYLE: dict[str, Any] = {"na_rep": "", "max_rows": 60}
_FORMATS = {"pct_diff": "{:.2f}".format, "z": "{:.1f}".format, "se": "{:.3g}".format, "people": "{:,}".format}


class Diagnostics:
    """What `diagnose` found. Standard errors come from the spread between independent replicates.

    Attributes:
        formation: by statistic, its `target`; its `mean` over steps and replicates; their difference, as `pct_diff`
            and in standard errors `se` as `z`; `sd_means`, the SD of the replicates' means; and `sd`, that of single
            networks.
        duration: by kind of tie, the mean duration in steps: the steps for which ties were at risk, over the number
            that ended. Ties that outlast the run therefore do not bias it.
        dissolution: by kind of tie, the share that end in a step.
        degree: by group, its `people`, their `mean` degree and its `se`.
    """

    def __init__(
        self, series: dict[str, np.ndarray], names: pd.Index, durations: pd.Series, groups: pd.Index, times: np.ndarray
    ) -> None:
        """`series` holds arrays of shape (replicates, times, ...). Those of targets and people may broadcast to it."""
        self._series, self._times = series, times
        values = series["statistics"]
        means, targets = values.mean(1, dtype=float), series["targets"].mean(1)
        spread = _spread(means - np.nan_to_num(targets))
        self.formation = _table(pd.Series(targets.mean(0), names), means.mean(0), spread, len(means))
        self.formation["sd"] = values.std((0, 1), dtype=float)
        at_risk, ended = (series[name].sum(1, dtype=float) for name in ("at_risk", "ended"))
        self.duration = _table(durations, *_ratio(at_risk, ended), len(means))
        self.dissolution = _table(1 / durations, *_ratio(ended, at_risk), len(means))
        people = series["people"].mean(1)
        degree = series["ends"].mean(1, dtype=float) / np.where(people > 0, people, np.nan)
        columns = {"people": people.mean(0).round().astype(int), "mean": degree.mean(0)}
        self.degree = pd.DataFrame(columns | {"se": _spread(degree) / np.sqrt(len(means))}, groups)

    def plot(
        self, kind: str = "formation", *, statistics: str | Sequence[str] | None = None, ax: Place = None
    ) -> Figure:
        """Draw one of the tables.

        Args:
            kind: "formation" or "dissolution" over time, "duration" as estimated up to each time, or "degree".
            statistics: the rows to draw; all of them by default.
            ax: as for `Results.plot`.
        """
        checks.require_known("kind of plot", kind, ["formation", "duration", "dissolution", "degree"])
        table = getattr(self, kind)
        for name in checks.names(statistics):
            checks.require_known("statistic", name, table.index.tolist())
        rows = table.index.get_indexer(checks.names(statistics) or table.index)
        if kind == "degree":
            return plots.degree(table.iloc[rows], ax)
        time = self._times
        if kind == "formation":
            values, targets = (self._series[name][..., rows] for name in ("statistics", "targets"))
            return plots.over_time(table.iloc[rows], time, values, targets.mean(0), ax)
        at_risk, ended = (self._series[name][..., rows].astype(float) for name in ("at_risk", "ended"))
        estimate, spread = (
            _ratio(ended, at_risk) if kind == "dissolution" else _ratio(at_risk.cumsum(1), ended.cumsum(1))
        )
        unit = "share of ties that end" if kind == "dissolution" else "mean duration so far (steps)"
        return plots.estimates(table.iloc[rows], time, estimate, spread / np.sqrt(len(ended)), unit, ax)

    def __repr__(self) -> str:
        tables = (f"{title}\n{table.to_string(**_style(table))}" for title, table in self._tables().items())
        return "\n\n".join([self._heading(), *tables])

    def _repr_html_(self) -> str:
        tables = (f"<p>{title}</p>{table.to_html(**_style(table))}" for title, table in self._tables().items())
        return "".join([f"<p><b>{self._heading()}</b></p>", *tables])

    def _heading(self) -> str:
        replicates = len(self._series["statistics"])
        return (
            f"Network diagnostics: {replicates:,} replicate{'s' * (replicates > 1)}, "
            f"steps {self._times[0]:,} to {self._times[-1]:,}"
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Formation": self.formation, "Duration": self.duration, "Dissolution": self.dissolution}
        return {title: table.rename_axis(None) for title, table in {**tables, "Mean degree": self.degree}.items()}


def statistics_of(found: Diagnostics) -> np.ndarray:
    """The values behind the table `formation`, of shape (replicates, steps, statistics)."""
    return found._series["statistics"]


def diagnose_layer(
    layer: Layer,
    replicates: int,
    steps: int,
    monitor: str | None,
    by: str | Sequence[str] | None,
    burn_in: int,
    terms: tuple[OwnTerm, ...],
    seed: int,
) -> Diagnostics:
    """Run a layer alone, with nobody arriving, leaving or changing. The arguments are those of `diagnose`."""
    population, rule = layer.population, rule_of(layer)
    own = rule.terms + terms
    followed: tuple[Term, ...] = (Edges(("edges",)),)
    durations, eligible, targets = Durations(np.full(1, np.nan), None, 0.0), rule.eligible, pd.Series(dtype=float)
    if isinstance(layer, FittedLayer) and isinstance(rule, FittedRule):
        followed, durations, targets = rule.specification.terms, rule.specification.durations, layer.targets
    ends, sizes = degree_by(population, checks.names(by), followed, eligible)
    statistics = Monitor(followed + (() if monitor is None else read_terms(monitor, population, own)))
    values = replicates * steps * (len(statistics.names) + len(sizes) + 2 * len(durations.values))
    if values > _MOST_VALUES:
        raise ValueError(f"These diagnostics would keep {values * 4e-9:.1f} GB. Ask for fewer replicates or steps.")

    def observe(people: People, ties: TieSlots, time: jax.Array, previous: TieSlots) -> dict[str, jax.Array]:
        # Attributes keep the values that the terms were read with, so there are no faults to report.
        people, faults = among(people, eligible, pairsets.present(ties, time)), Faults()
        kind = jnp.zeros_like(previous.a)
        if durations.term is not None:
            level = features.levels(durations.term.feature, people, faults)
            kind = durations.term.columns(take(level, previous.a), take(level, previous.b), jnp)[0] + 1
        return {
            "statistics": statistics(people, ties.a, ties.b, ties.end > time, faults),
            "ends": Monitor((ends,))(people, ties.a, ties.b, ties.end > time, faults) * (1 + isinstance(ends, Edges)),
            "at_risk": tally(kind, previous.end >= time, len(durations.values)),
            "ended": tally(kind, previous.end == time, len(durations.values)),
        }

    dynamics = rule.dynamics(Setting(population))
    seen = evolve(dynamics, population, observe, replicates=replicates, steps=steps, seed=seed)
    series = {name: each[:, burn_in:] for name, each in seen.items()}
    names = pd.Index(statistics.names, name="statistic")
    series["statistics"] = series["statistics"][..., ~names.duplicated()]
    lasting = pd.Series(durations.values, pd.Index(durations.names, name="statistic"))
    series |= {
        "targets": targets.reindex(names.unique()).to_numpy()[None, None],
        "people": sizes.to_numpy()[None, None],
    }
    return Diagnostics(series, names.unique(), lasting, sizes.index, np.arange(burn_in, steps) + 1)


def degree_by(
    population: Population, by: tuple[str, ...], terms: tuple[Term, ...], eligible: str | None
) -> tuple[Term, pd.Series]:
    """The term that counts each group's tie ends, and the groups' sizes.

    Without `by`, the groups are the levels of the first factor in `terms` that has few enough of them.
    """
    factors = [feature for term in terms for feature in term.features if isinstance(feature, Factor)]
    factors = [factor_of(by, population)] if by else [factor for factor in factors if factor.size <= _MOST_GROUPS]
    members = np.ones(population.size, bool) if eligible is None else population[eligible]
    if not factors:
        return Edges(("all",)), pd.Series(members.sum(), pd.Index(["all"], name="group"))
    groups = groups_of(factors[0], population)
    index = groups.index(list(range(len(groups.labels))))
    sizes = np.bincount(groups.of_people(population)[members], minlength=len(groups.labels))
    return NodeFactor(tuple(groups.labels), groups.factor, index), pd.Series(
        sizes, pd.Index(groups.labels, name=groups.name)
    )


def _spread(values: np.ndarray) -> np.ndarray:
    """The SD over replicates, or NaN if there is only one."""
    return values.std(0, ddof=1) if len(values) > 1 else np.full(values.shape[1:], np.nan)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ratio of sums over replicates, and the SD of one replicate's estimate of it, by the delta method."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = top.sum(0) / bottom.sum(0)
        return ratio, _spread(top - ratio * bottom) / bottom.mean(0)


def _table(targets: pd.Series, mean: np.ndarray, spread: np.ndarray, replicates: int) -> pd.DataFrame:
    table = pd.DataFrame({"target": targets, "mean": mean})
    difference, se = table["mean"] - targets, spread / np.sqrt(replicates)
    # An exact match counts as 0, where a target or a standard error of zero would give 0 / 0.
    table["pct_diff"] = (100 * difference / targets.abs()).mask(difference == 0, 0.0)
    table["se"] = se
    table["z"] = (difference / se).mask(difference == 0, 0.0)
    table["sd_means"] = spread
    return table


def _style(table: pd.DataFrame) -> dict[str, Any]:
    def figure(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"

    return {**_STYLE, "formatters": {name: _FORMATS.get(name, figure) for name in table}}
