"""What was run: the scenarios, replicates and parameter values, and what each run reports."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.engine.scenarios import Changes

KEY_COLUMNS = ("scenario", "sim", "time", "quantile")
"""The columns that say what a row is, whose names no output may take."""

_SEQUENCES = ("outputs", "flows", "from_flows", "histories", "people_at", "state", "layers")


@dataclass(frozen=True)
class Plan:
    """The parameters of every run. A parameter has its scenario's latest change, else its draw, else its base value.

    Runs are numbered from 0: all of the first scenario's replicates, then all of the second's, and so on.

    Attributes:
        seed: the seed.
        replicates: the replicates of each scenario.
        defaults: the model's own values.
        base: the value of every parameter before draws and changes.
        draws: by parameter, (replicates, *its shape) values.
        scenarios: each scenario's changes, by name.
    """

    seed: int
    replicates: int
    defaults: dict[str, np.ndarray]
    base: dict[str, np.ndarray]
    draws: dict[str, np.ndarray]
    scenarios: dict[str, Changes]

    @property
    def runs(self) -> int:
        return self.replicates * len(self.scenarios)

    def periods(self, scenario: str, last: int) -> list[tuple[int, dict[str, np.ndarray]]]:
        """The times up to `last` at which a scenario's parameters change, each with all the changes in force."""
        changes = self.scenarios[scenario]
        periods: list[tuple[int, dict[str, np.ndarray]]] = []
        for time in sorted({1, *(time for timed in changes.values() for time in timed if time <= last)}):
            before = periods[-1][1] if periods else {}
            periods.append((time, before | {name: timed[time] for name, timed in changes.items() if time in timed}))
        return periods

    def position(self, scenario: Any) -> int:
        """A scenario's number. None stands for the only one."""
        if scenario is None:
            if len(self.scenarios) > 1:
                raise ValueError(f"Say which scenario: one of {checks.listing(self.scenarios)}.")
            return 0
        checks.require_known("scenario", str(scenario), self.scenarios)
        return list(self.scenarios).index(str(scenario))

    def names(self, positions: np.ndarray) -> pd.Categorical:
        """The names of numbered scenarios."""
        return pd.Categorical.from_codes(positions, list(self.scenarios))

    def positions(self, names: pd.Series) -> np.ndarray:
        """The numbers of the scenarios in a stored column."""
        found = names.astype("category").cat.set_categories(list(self.scenarios)).cat.codes.to_numpy(np.int64)
        if (found < 0).any():
            raise ValueError("a table has a scenario that the manifest lacks")
        return found

    def labels(self, runs: np.ndarray, each: int = 1) -> dict[str, Any]:
        """The columns `scenario` and `sim` for numbered runs, with `each` rows a run."""
        scenario, replicate = (part.astype(np.int32).repeat(each) for part in np.divmod(runs, self.replicates))
        return {"scenario": self.names(scenario), "sim": replicate + 1}

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table with `scenario` and `sim` in place of `run`."""
        labels = pd.DataFrame(self.labels(table["run"].to_numpy()))
        return pd.concat([labels, table.drop(columns="run").reset_index(drop=True)], axis=1)

    def numbered(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table with `run` in place of `scenario` and `sim`."""
        numbered = table.drop(columns=["scenario", "sim"])
        numbered.insert(0, "run", self.positions(table["scenario"]) * self.replicates + table["sim"].to_numpy() - 1)
        return numbered

    def parameters_frame(self, first: int, last: int) -> pd.DataFrame:
        """One row for each scenario and each time from which its parameters change. A drawn value is NaN."""
        unchanged = self.base | dict.fromkeys(self.draws, np.array(np.nan))
        frame = pd.DataFrame(
            {"scenario": position, "time": max(time, first)}
            | {name: value.copy() if value.ndim else value.item() for name, value in (unchanged | changes).items()}
            for position, scenario in enumerate(self.scenarios)
            for time, changes in self.periods(scenario, last)
        )
        return frame.assign(scenario=self.names(frame["scenario"].to_numpy()))

    def draws_frame(self) -> pd.DataFrame:
        """One row a replicate. An array's values are in the columns `name_1`, `name_2` and so on."""
        columns = {"sim": np.arange(1, self.replicates + 1, dtype=np.int32)}
        for name, values in self.draws.items():
            columns |= zip(_columns(name, self.base[name]), values.reshape(self.replicates, -1).T, strict=True)
        return pd.DataFrame(columns)


@dataclass(frozen=True)
class Design:
    """Everything about some results but their numbers.

    Attributes:
        model: the model's name.
        plan: the parameters of every run.
        first: the first time reported.
        last: the last time.
        summary: whether each run reports single numbers, from a summary, instead of series.
        outputs: the names of those series or numbers.
        flows: the outputs that count events in a step.
        from_flows: derived outputs that read a flow, and so may or may not be flows.
        groups: for each column that `by=` adds, its output, attribute and level.
        histories: the recorded histories.
        people_at: the times of the history "people".
        state: the tables of the final state, if it was kept.
        closed_size: the number of people, or None if they come and go.
        layers: the names of the model's layers.
        structure: what a model must match to continue from the final state.
    """

    model: str
    plan: Plan
    first: int
    last: int
    summary: bool
    outputs: tuple[str, ...]
    flows: tuple[str, ...]
    from_flows: tuple[str, ...]
    groups: Mapping[str, tuple[Any, ...]]
    histories: tuple[str, ...]
    people_at: tuple[int, ...]
    state: tuple[str, ...]
    closed_size: int | None
    layers: tuple[str, ...]
    structure: Any

    @property
    def times(self) -> np.ndarray:
        """The time of each value in a series. A summary is held as a series with only the last."""
        return np.arange(self.last if self.summary else self.first, self.last + 1, dtype=np.int32)

    @property
    def tables(self) -> tuple[str, ...]:
        """The names of the histories and of the state's tables, as they are stored."""
        return (*self.histories, *(f"state_{name}" for name in self.state))

    def stored(self) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        """The design's part of a manifest and of the tables beside it."""
        plan = self.plan
        manifest = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.name != "plan"}
        scenarios = [
            {
                "name": scenario,
                "changes": [
                    {"parameter": name, "time": time, "value": value}
                    for name in sorted(changes)
                    for time, value in changes[name].items()
                ],
            }
            for scenario, changes in plan.scenarios.items()
        ]
        manifest |= {"seed": plan.seed, "replicates": plan.replicates, "parameters": plan.base, "scenarios": scenarios}
        manifest |= {"draws": sorted(plan.draws), "defaults": plan.defaults}
        return manifest, {"draws": plan.draws_frame()} if plan.draws else {}

    @classmethod
    def restored(cls, manifest: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> "Design":
        """The design that was `stored`."""
        base, defaults = ({k: np.asarray(v) for k, v in manifest[key].items()} for key in ("parameters", "defaults"))
        scenarios: dict[str, Changes] = {}
        for scenario in manifest["scenarios"]:
            changes = scenarios[scenario["name"]] = {}
            for change in scenario["changes"]:
                changes.setdefault(change["parameter"], {})[change["time"]] = np.asarray(change["value"])
        replicates = checks.whole_number("replicates", manifest["replicates"], low=1)
        draws = {
            name: tables["draws"][_columns(name, base[name])].to_numpy().reshape(replicates, *base[name].shape)
            for name in manifest["draws"]
        }
        fields = {key: manifest[key] for key in ("model", "first", "last", "summary", "closed_size", "structure")}
        fields |= {key: tuple(manifest[key]) for key in _SEQUENCES}
        fields["groups"] = {column: tuple(group) for column, group in manifest["groups"].items()}
        return cls(plan=Plan(manifest["seed"], replicates, defaults, base, draws, scenarios), **fields)


def _columns(name: str, value: np.ndarray) -> list[str]:
    return [f"{name}_{position}" for position in range(1, value.size + 1)] if value.ndim else [name]
