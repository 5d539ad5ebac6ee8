"""Where batches go as they finish, when results stay in memory."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from jaxepi import machine, storage
from jaxepi.engine.layer_checks import CHECKS
from jaxepi.results import streamed
from jaxepi.results.design import Design
from jaxepi.results.replicates import Held, Replicates
from jaxepi.results.tally import Tally
from jaxepi.runs import tables
from jaxepi.runs.jobs import Batch

_STREAM = (
    "Stream it instead: keep='statistics' keeps running means and quantiles, summary= keeps a few numbers a replicate, "
    "and out='a folder' writes every replicate to disk."
)
# Roughly the most distinct values that an output takes at one time, once a tally has rounded them.
_DISTINCT_VALUES = 2048


class Collector(Protocol):
    """Receives the batches of a design as they finish, and makes results of them."""

    def wanted(self) -> list[range]:
        """The runs that are still to be made."""

    def receive(self, runs: range, batch: Batch) -> None:
        """Take in the next batch."""

    def data(self) -> Replicates | Tally:
        """The results, once no run is wanted."""


class CheckTables:
    """Gathers the measurements of layers for `Results.drift`, in memory or in a folder. Few batches have any."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._tables = folder, list[pd.DataFrame]()

    def receive(self, runs: range, batch: Batch) -> None:
        if CHECKS in batch.histories:
            self._tables += tables.shifted({CHECKS: batch.histories[CHECKS]}, runs.start).values()
            if self._folder:
                (self._folder / CHECKS).mkdir(exist_ok=True)
                storage.write_file(streamed.part_file(self._folder, CHECKS, runs), self._tables.pop().to_parquet)

    def tables(self) -> list[pd.DataFrame]:
        return streamed.checks_in(self._folder) if self._folder else self._tables


def unpacked(design: Design, runs: range, batch: Batch) -> Held:
    """A batch in the form that results have."""
    series = {name: batch.series[name] for name in design.outputs}
    found = batch.histories | {f"state_{name}": table for name, table in batch.state.items()}
    return Held(runs, series, tables.shifted({name: found[name] for name in design.tables}, runs.start))


class EveryReplicate:
    """Keeps every run's outputs and histories."""

    def __init__(self, design: Design, people: int) -> None:
        self._design = design
        self._series: dict[str, np.ndarray] = {}
        self._tables: dict[int, Mapping[str, pd.DataFrame]] = {}
        # Until the first batch shows how large the tables are, only the rows of people can be counted.
        rows = people * (len(design.people_at) + bool(design.state))
        self._require(16 * rows)

    def wanted(self) -> list[range]:
        return [range(self._design.plan.runs)]

    def receive(self, runs: range, batch: Batch) -> None:
        piece = unpacked(self._design, runs, batch)
        if not self._tables:
            self._require(sum(table.memory_usage(index=False).sum() for table in piece.tables.values()) / len(runs))
            shape = (self._design.plan.runs, len(self._design.times))
            self._series = {name: np.empty(shape, values.dtype) for name, values in piece.arrays.items()}
        for name, values in piece.arrays.items():
            self._series[name][runs.start : runs.stop] = values
        self._tables[runs.start] = piece.tables

    def data(self) -> Replicates:
        pieces = [self._tables[first] for first in sorted(self._tables)]
        return Replicates(self._design, [Held(range(self._design.plan.runs), self._series, tables.joined(pieces))])

    def _require(self, table_bytes: float) -> None:
        design = self._design
        each = 4 * len(design.outputs) * len(design.times) + 2 * table_bytes  # joining the tables copies them
        advice = "Stream it to disk instead, with out='a folder'." if design.tables else _STREAM
        machine.require_memory(design.plan.runs * each, f"The results of {design.plan.runs:,} runs", advice)


class RunningStatistics:
    """Keeps only means and quantiles."""

    def __init__(self, design: Design) -> None:
        cells = len(design.plan.scenarios) * len(design.outputs) * len(design.times)
        size = cells * (16 + 24 * min(design.plan.replicates, _DISTINCT_VALUES))
        machine.require_memory(size, "The running statistics", "Keep fewer outputs, or use summary=.")
        self._design = design
        self._done, self._tally = 0, Tally(design, design.outputs)

    def wanted(self) -> list[range]:
        return [range(self._done, self._design.plan.runs)]

    def receive(self, runs: range, batch: Batch) -> None:
        self._tally.add(runs, unpacked(self._design, runs, batch).arrays)
        self._done = runs.stop

    def data(self) -> Tally:
        return self._tally
