"""Measuring a model's layers on the host, at a few times in a few runs."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.request import Checks
from jaxepi.network import features
from jaxepi.network.diagnostics import gauge
from jaxepi.network.diagnostics.gauge import Networks, Scaling
from jaxepi.network.fitting.fitted import FittedRule
from jaxepi.network.formula.terms import NodeFactor, statistic_names
from jaxepi.population import Population
from jaxepi.processes.world import World, switch_of

CHECKS = "checks"
"""The table's name. It has `run`, `time`, `layer`, `kind`, `statistic`, `value`, `target` and `variance`.

The kind "formation" is for a layer's statistics. Detailed checks add "degree", whose `target` is the number of people;
and "dissolution", with the ties that ended since the step before, of the `target` that there were then.
"""

_TIMES, _TIES, _MOST_REPLICATES, _MOST_RUNS = 3, 16_000, 32, 128


def fitted_rules(blueprint: Blueprint) -> dict[str, FittedRule]:
    """The layers that have targets."""
    return {name: rule for name, rule in blueprint.definition.rules.items() if isinstance(rule, FittedRule)}


def routine_checks(blueprint: Blueprint, first: int, last: int, scenarios: int) -> Checks | None:
    """Plan enough checks to detect a drift of 5% in a layer's ties, if the run has that many replicates."""
    if not (rules := fitted_rules(blueprint)):
        return None
    size = blueprint.definition.population.size
    ties = max(rule.solution.cross_section.expected * size / rule.population.size for rule in rules.values())
    times = np.unique(np.ceil(np.linspace(first - 1, last, _TIMES + 1)[1:]).astype(int))
    replicates = min(_TIES // max(ties, size / 4), _MOST_REPLICATES, _MOST_RUNS // scenarios)
    return Checks(tuple(times.tolist()), max(int(replicates), 1))


class Checker:
    """Measures the fitted layers at the times in `checks`. All batches share one."""

    def __init__(self, blueprint: Blueprint, checks: Checks) -> None:
        self._blueprint, self.checks, self._rules = blueprint, checks, fitted_rules(blueprint)
        self._scalings = {name: Scaling(rule) for name, rule in self._rules.items()}
        self._unchanging: dict[str, np.ndarray] = {}

    def rows(self, time: int, world: World, runs: np.ndarray, first: np.ndarray, last: dict[str, Any]) -> list[Any]:
        """The rows of some runs of a batch, as mappings of columns.

        Args:
            time: the step that has just ended.
            world: the batch's world.
            runs: the rows of the batch to check.
            first: the rows that are the first replicate of a scenario. Unbuilt layers are checked only in these.
            last: the batch's ties at the previous check, by layer. This call updates it.
        """
        found: list[Any] = []
        for name, rule in self._rules.items():
            built = name in world.ties
            if not built and name in self._blueprint.trace.usage.layers.headroom:
                continue  # Its multiplier is known only inside the step.
            chosen = runs if built else first
            if switch_of(name) in world.variables:
                chosen = chosen[world.variables[switch_of(name)][chosen] == time]
            for some in [chosen][: len(chosen)] if built else chosen[:, None]:
                # Skip the check if nobody is left in the layer, or if a process has set values that its terms cannot
                # read.
                with contextlib.suppress(ValueError):
                    networks, ids = self._networks(name, world, some)
                    parts = self._parts(name, rule, networks, built)
                    if name in self.checks.details:
                        parts += self._details(name, rule, networks, ids, time, last)
                    found += [_columns(some, time, name, *part) for part in parts]
        return found

    def _parts(self, name: str, rule: FittedRule, networks: Networks, built: bool) -> list[Any]:
        trace, own = self._blueprint.trace, rule.specification.terms
        terms = own + (self.checks.details[name].monitored if name in self.checks.details else ())
        values = gauge.measured(terms, networks) if built else self._unchanging.get(name)
        if values is None:
            values = gauge.expected(rule, networks.population)
            if not (trace.open or trace.usage.people.written & set(rule.attributes)):
                self._unchanging[name] = values
        targets = np.full(values.shape[1:], np.nan)
        targets[:, : len(rule.specification.names)] = self._scalings[name].targets(networks)
        return [("formation", statistic_names(terms), values[0], targets, values[1])]

    def _details(
        self, name: str, rule: FittedRule, networks: Networks, ids: np.ndarray, time: int, last: dict[str, Any]
    ) -> list[Any]:
        ends, durations, people = self.checks.details[name].ends, rule.specification.durations, networks.population
        group = np.zeros(people.size, int)
        if isinstance(ends, NodeFactor):
            group = ends.index[features.host_levels(ends.feature, people)]
        counted = (np.append(networks.a, networks.b), np.arange(people.size))
        parts = [
            ("degree", ends.names, *(networks.summed(x, group[x], None, len(ends.names)) for x in counted), np.nan)
        ]
        kind = durations.kinds(people, networks.a, networks.b)
        low, high = np.sort([ids[networks.a], ids[networks.b]], axis=0)
        keys = pd.MultiIndex.from_arrays([networks.run[networks.a], low, high])
        if name in last and last[name][0] == time - 1:
            _, then, kinds, were = last[name]
            counts = (then.summed(then.a, kinds, x, len(durations.values)) for x in (~were.isin(keys), None))
            parts.append(("dissolution", durations.names, *counts, np.nan))
        last[name] = (time, networks, kind, keys)
        return parts

    def _networks(self, name: str, world: World, runs: np.ndarray) -> tuple[Networks, Any]:
        """A layer in some runs, and its people's ids."""
        rule, labels, slots = self._rules[name], self._blueprint.definition.labels, world.active.shape[1]
        active: Any = world.active[runs].ravel()
        may = active & world.columns[rule.eligible][runs].ravel().astype(bool) if rule.eligible else active
        a: Any = np.zeros(0, int)
        b = a
        if name in world.ties:
            ties = world.ties[name]
            present, offset = ties.end[runs] >= world.time[runs, None], np.arange(len(runs))[:, None] * slots
            a, b = ((end[runs] + offset)[present] for end in (ties.a, ties.b))
            a, b = (end[active[a] & active[b]] for end in (a, b))
        inside = may.copy()
        inside[a] = inside[b] = True
        read = rule.attributes + (self.checks.details[name].attributes if name in self.checks.details else ())
        columns: dict[str, Any] = {key: world.columns[key][runs].ravel()[inside] for key in read}
        columns |= {key: pd.Categorical.from_codes(columns[key], labels[key]) for key in columns.keys() & labels.keys()}
        row, kept = np.cumsum(inside) - 1, np.flatnonzero(inside)
        networks = Networks(Population(columns, size=len(kept)), len(runs), kept // slots, may[kept], row[a], row[b])
        return networks, world.ids[runs].ravel()[kept]


def table_of_checks(rows: list[Mapping[str, np.ndarray]]) -> pd.DataFrame:
    """The table of some rows."""
    return pd.DataFrame({name: np.concatenate([each[name] for each in rows]) for name in rows[0]})


def _columns(
    runs: np.ndarray, time: int, layer: str, kind: str, names: Sequence[str], *values: ArrayLike
) -> dict[str, np.ndarray]:
    columns: dict[str, Any] = {
        "run": runs[:, None],
        "time": time,
        "layer": layer,
        "kind": kind,
        "statistic": np.array(names),
    }
    columns |= zip(("value", "target", "variance"), values, strict=True)
    return {key: np.broadcast_to(x, (len(runs), len(names))).ravel() for key, x in columns.items()}
