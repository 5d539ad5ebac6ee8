"""The parameters of every run."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxepi import checks, dates
from jaxepi.dates import Calendar
from jaxepi.engine.parameters import Changes
from jaxepi.runs.lineage import Replay


@dataclass(frozen=True)
class Plan:
    """The parameters of every run. A parameter has its scenario's latest change, else its draw, else its base value.

    Runs are numbered from 0: all of the first scenario's replicates, then all of the second's, and so on.

    Attributes:
        seed: the seed.
        replicates: the replicates of each scenario.
        defaults: the model's own values.
        base: the value of every parameter before draws and changes.
        draws: by parameter, (replicates, *its shape) values. Those of a posterior include its targets' parameters.
        scenarios: each scenario's changes, by name.
        calendar: None if steps have no dates.
        wandering: the drawn parameters that took a random walk. Their draws are their last values.
        replay: what the runs repeat of a posterior's, if anything.
    """

    seed: int
    replicates: int
    defaults: dict[str, np.ndarray]
    base: dict[str, np.ndarray]
    draws: dict[str, np.ndarray]
    scenarios: dict[str, Changes]
    calendar: Calendar | None = None
    wandering: tuple[str, ...] = ()
    replay: Replay | None = None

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

    def position(self, scenario: object) -> int:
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

    def labels(self, runs: np.ndarray, each: int = 1) -> dict[str, pd.Categorical | np.ndarray]:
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
        unchanged = self.base | dict.fromkeys(self.draws.keys() & self.base.keys(), np.array(np.nan))
        frame = pd.DataFrame(
            {"scenario": position, "time": max(time, first)}
            | {name: np.array(value) if value.ndim else value.item() for name, value in (unchanged | changes).items()}
            for position, scenario in enumerate(self.scenarios)
            for time, changes in self.periods(scenario, last)
        )
        return frame.assign(scenario=self.names(frame["scenario"].to_numpy()))

    def draws_frame(self) -> pd.DataFrame:
        """One row a replicate. An array's values are in the columns `name_1`, `name_2` and so on."""
        columns = {"sim": np.arange(1, self.replicates + 1, dtype=np.int32)}
        for name, values in self.draws.items():
            columns |= zip(draw_columns(name, values[0]), values.reshape(self.replicates, -1).T, strict=True)
        if self.calendar and len(self.calendar.starts) > 1:
            columns["start_date"] = dates.from_days(self.calendar.starts)
        return pd.DataFrame(columns)


@dataclass(frozen=True)
class SavedRuns:
    """The end of some earlier runs, from which new ones continue: their plan, and their state's tables."""

    plan: Plan
    state: Mapping[str, pd.DataFrame]


def draw_columns(name: str, value: np.ndarray) -> list[str]:
    """The columns that hold a drawn parameter."""
    return [f"{name}_{position}" for position in range(1, value.size + 1)] if value.ndim else [name]
