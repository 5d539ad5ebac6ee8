"""What is kept of one batch as it runs: its series, its histories and the checks of its layers."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxepi.arrays.kinds import PyTree
from jaxepi.compiling.run import Run, stacked_steps
from jaxepi.compiling.wiring import widened
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.histories import RECORDERS
from jaxepi.engine.layer_checks import CHECKS, Checker, table_of_checks
from jaxepi.engine.request import Request, Series
from jaxepi.engine.step import ENDED


class Recording:
    """The results of a batch so far.

    Args:
        blueprint, request, series: the model, and what to keep of it.
        checker: measures the layers, if the request has checks.
        replicates: the number of each run's replicate. Further rows only fill the batch.
        width: how many rows it has.
        times: the steps that it is to make.

    Attributes:
        stops: the times at whose end `look` needs the world.
        ends: the step at which each run met the model's `stop_when`; or one past the last, if it has not.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        request: Request,
        series: Series,
        checker: Checker | None,
        replicates: np.ndarray,
        width: int,
        times: range,
    ) -> None:
        self._replicates, self._width, self._times, self._flows = replicates, width, times, blueprint.trace.flows
        self._columns, self._can_end = series.columns, blueprint.definition.stop_when is not None
        self._series = {x.name: np.zeros((len(replicates), len(times)), kind) for x, kind in series.columns.items()}
        self._recorders = {name: RECORDERS[name](blueprint, request, series) for name in request.histories}
        self._checker = checker if checker and (replicates <= checker.checks.replicates).any() else None
        self._checks, self._checked = list[Mapping[str, np.ndarray]](), dict[str, Any]()
        self.stops = {time for each in self._recorders.values() for time in each.stops}
        self.stops |= set(self._checker.checks.times if self._checker else ())
        self.ends = np.full(len(replicates), times.stop)

    def resume(self, run: Run) -> None:
        """Read the world that the runs go on from."""
        for recorder in self._recorders.values():
            recorder.resume(self.each_run(run.world))

    def add(self, times: range, seen: PyTree) -> None:
        """Keep what a segment gave."""
        (outputs, histories), part = seen, slice(times.start - self._times.start, times.stop - self._times.start)
        for block in outputs:
            values = stacked_steps(block.values, self._width)[: len(self.ends)]
            for column, name in enumerate(block.names):
                if name in self._series:
                    self._series[name][:, part] += values[..., column]
                if name == ENDED and self._can_end:
                    ends = times.stop - values[..., column].sum(1)
                    self.ends = np.where(ends < times.stop, np.minimum(self.ends, ends), self.ends)
        for name, observed in histories.items():
            arrays, structure = jax.tree.flatten(observed)
            for time, *step in zip(times, *arrays, strict=True):
                self._recorders[name].add(time, jax.tree.unflatten(structure, self.each_run(step)))

    def look(self, time: int, run: Run) -> None:
        """Keep what is wanted of the world at one of `stops`."""
        for recorder in (each for each in self._recorders.values() if time in each.stops):
            recorder.add(time, self.each_run(run.world))
        if self._checker and time in self._checker.checks.times:
            replicates = np.where(self.ends >= time, self._replicates, np.inf)
            checked, first = (np.flatnonzero(replicates <= most) for most in (self._checker.checks.replicates, 1))
            self._checks += self._checker.rows(time, self.each_run(run.world), checked, first, self._checked)

    def each_run(self, tree: PyTree) -> PyTree:
        """Arrays of the batch, with a row for each run."""
        return jax.tree.map(lambda array: widened(array, self._width)[: len(self.ends)], tree)

    def series(self) -> dict[str, np.ndarray]:
        """By output, (runs, times) values. After a run's end its flows are 0, and other outputs keep their values."""
        if not self._can_end:
            return self._series
        latest = np.clip(self.ends[:, None] - self._times.start, 0, np.arange(len(self._times)))
        held = [column.name for column in self._columns if column.output not in self._flows]
        return self._series | {name: np.take_along_axis(self._series[name], latest, 1) for name in held}

    def histories(self) -> dict[str, pd.DataFrame]:
        """The tables of the histories, and of the checks if there were any."""
        found = {name: self._until_ends(recorder.table()) for name, recorder in self._recorders.items()}
        return found | ({CHECKS: table_of_checks(self._checks)} if self._checks else {})

    def _until_ends(self, table: pd.DataFrame) -> pd.DataFrame:
        """Cases and spells that outlast their run are censored at its end. Ties that form after it are left out."""
        if not self._can_end or "censored" not in table:
            return table
        beyond = self.ends[table["run"]] + 1
        table = table.assign(
            end=np.minimum(table["end"], beyond).astype(table["end"].dtype),
            censored=table["censored"] | (table["end"] >= beyond),
        )
        return table[table.get("start", 0) < beyond].reset_index(drop=True)
