"""Every replicate's outputs and histories, in pieces that are in memory, on disk or derived from others."""

import abc
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi import checks, machine
from jaxepi.network.formula.filters import respelled
from jaxepi.results.design import Design
from jaxepi.results.tally import Tally
from jaxepi.runs import tables
from jaxepi.runs.planning import JobMaker

_BLOCK_VALUES = 2**20
_MOST_VALUES_SORTED = 2**25
_REDUCE = "Take means, quantiles or totals instead, or fewer outputs."


class Piece(abc.ABC):
    """The results of consecutive runs."""

    runs: range

    @abc.abstractmethod
    def series(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Some outputs, each of shape (runs, times)."""

    @abc.abstractmethod
    def table(self, name: str) -> pd.DataFrame:
        """A history, or a table of the final state, in order of its column `run`."""


@dataclass
class Held(Piece):
    """A piece in memory."""

    runs: range
    arrays: Mapping[str, np.ndarray]
    tables: Mapping[str, pd.DataFrame]

    def series(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        return {name: self.arrays[name] for name in names}

    def table(self, name: str) -> pd.DataFrame:
        return self.tables[name]


class Columns(Mapping[str, np.ndarray]):
    """A piece's outputs, `time` and parameters, by key or as attributes. Each is read when it is first used."""

    def __init__(self, piece: Piece, design: Design, runs: range | None = None) -> None:
        self._piece, self._design, self._runs = piece, design, piece.runs if runs is None else runs
        self._shape = (len(self._runs), len(design.times))
        self._names = (*design.outputs, "time")
        self._read: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        plan = self._design.plan
        if name == "time":
            return np.broadcast_to(self._design.times, self._shape)
        if name not in self._names and name in plan.base | plan.draws:
            return _in_force(self._design, name, self._runs)
        if name not in self._names:
            checks.require_known("output", name := respelled(name, self._names), (*self._names, *plan.base))
        if name not in self._read:
            values = self._piece.series([name])[name]
            # The product of two counts can overflow 32 bits.
            self._read[name] = values.astype(np.int64) if values.dtype.kind == "i" else values
        first = self._runs.start - self._piece.runs.start
        return np.broadcast_to(self._read[name][first : first + len(self._runs)], self._shape)

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _by_scenario(columns: Columns) -> Iterator[Columns]:
    """The same columns for each scenario in turn. They share what has been read."""
    runs, each = columns._runs, columns._design.plan.replicates
    for first in range(runs.start - runs.start % each, runs.stop, each):
        own = Columns(columns._piece, columns._design, range(max(first, runs.start), min(first + each, runs.stop)))
        own._read = columns._read
        yield own


def _in_force(design: Design, name: str, runs: range) -> np.ndarray:
    """(runs, times, *its shape) the values that a parameter had."""
    plan = design.plan
    if name in plan.wandering:
        raise ValueError(
            f"{name} wanders, and these results have only its last value. To use its course, make it an output in a "
            f"process, as in sim.record({name}_now=sim.params.{name})."
        )
    scenarios = {key: {name: changes[name]} if name in changes else {} for key, changes in plan.scenarios.items()}
    alone = replace(plan, base={name: plan.base.get(name, np.zeros(()))}, scenarios=scenarios, replay=None)
    jobs = JobMaker(alone, design.last)(runs)
    values = jobs.params[name]
    if values.shape[1] > 1:
        values = values[:, np.searchsorted(jobs.at[0], design.times, "right") - 1]
    return np.broadcast_to(values, (len(runs), len(design.times), *values.shape[2:]))


class Derived(Piece):
    """A piece with one more output, which is worked out when it is asked for."""

    def __init__(self, piece: Piece, design: Design, name: str, function: Callable[[Columns], ArrayLike]) -> None:
        self.runs = piece.runs
        self._piece, self._design, self._name, self._function = piece, design, name, function

    def series(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        found = self._piece.series([name for name in names if name != self._name])
        return {name: self.computed()[0] if name == self._name else found[name] for name in names}

    def table(self, name: str) -> pd.DataFrame:
        return self._piece.table(name)

    def computed(self) -> tuple[np.ndarray, set[str]]:
        """The new output, and the outputs that its function read."""
        columns = Columns(self._piece, self._design)
        return self.applied(columns), set(columns._read)

    def applied(self, columns: Columns) -> np.ndarray:
        """What the function makes of some columns, a scenario at a time."""
        found = []
        for own in _by_scenario(columns):
            with np.errstate(invalid="ignore", divide="ignore"):
                found.append(values := np.asarray(self._function(own)))
            if values.shape != own._shape or values.dtype.kind not in "biuf":
                raise ValueError(
                    f"The function for {self._name!r} must return numbers of shape (replicates, times), {own._shape} "
                    f"here, not {values.dtype} of shape {values.shape}. Along time, use axis=-1, as in cumsum(axis=-1)."
                )
        return np.concatenate(found)


@dataclass(frozen=True)
class Replicates:
    """All the runs of a design, as pieces in order."""

    design: Design
    pieces: Sequence[Piece]

    @property
    def in_memory(self) -> bool:
        return len(self.pieces) == 1 and isinstance(self.pieces[0], Held)

    def blocks(self, names: Sequence[str]) -> Iterator[tuple[range, dict[str, np.ndarray]]]:
        """Runs and their series, a few at a time."""
        size = max(1, _BLOCK_VALUES // len(self.design.times))
        for piece in self.pieces:
            series = piece.series(names)
            for first in range(0, len(piece.runs), size):
                rows = slice(first, first + size)
                yield piece.runs[rows], {name: values[rows] for name, values in series.items()}

    def whole(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Series of shape (runs, times)."""
        if self.in_memory:
            return self.pieces[0].series(names)
        machine.require_memory(
            4 * len(names) * self.design.plan.runs * len(self.design.times), "These outputs", _REDUCE
        )
        return self.reduced(names, lambda _, values: values)

    def reduced(self, names: Sequence[str], reduce: Callable[[range, np.ndarray], np.ndarray]) -> dict[str, np.ndarray]:
        """What `reduce` makes of some runs and their series, with one row a run."""
        found: dict[str, np.ndarray] = {}
        for runs, series in self.blocks(names):
            for name, values in series.items():
                rows = reduce(runs, values)
                if name not in found:
                    found[name] = np.empty((self.design.plan.runs, *rows.shape[1:]), rows.dtype)
                found[name][runs.start : runs.stop] = rows
        return found

    def tally(self, names: Sequence[str], *, quantiles: bool) -> Tally:
        """Running statistics, from one pass over the pieces."""
        tally = Tally(self.design, names, quantiles=quantiles)
        for runs, series in self.blocks(names):
            tally.add(runs, series)
        return tally

    def means(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Means of shape (scenarios, times)."""
        return self.tally(names, quantiles=False).means(names)

    def quantiles(self, names: Sequence[str], q: np.ndarray) -> dict[str, np.ndarray]:
        """Quantiles of shape (scenarios, times, quantiles), from a tally if the outputs are large and on disk."""
        plan, times = self.design.plan, len(self.design.times)
        if not self.in_memory and plan.runs * times * len(names) > _MOST_VALUES_SORTED:
            return self.tally(names, quantiles=True).quantiles(names, q)
        return {
            name: np.stack([over_replicates(scenario, q) for scenario in values.reshape(-1, plan.replicates, times)])
            for name, values in self.design.aligned(range(plan.runs), self.whole(names)).items()
        }

    def table(self, name: str, runs: Sequence[int] | None = None) -> pd.DataFrame:
        """A table's rows for some runs, in rising order, or for all."""
        found, wanted = [], None if runs is None else np.asarray(runs)
        for piece in self.pieces:
            if wanted is None:
                found.append(piece.table(name))
            elif len(here := wanted[(wanted >= piece.runs.start) & (wanted < piece.runs.stop)]):
                rows = tables.take(piece.table(name), here)
                found.append(rows.assign(run=here[rows["run"].to_numpy()]))
            else:
                continue
            if len(found) == 1 and not self.in_memory:
                share = (self.design.plan.runs / len(piece.runs)) if wanted is None else len(wanted) / len(here)
                advice = "Ask for one scenario or sim, or read the folder a file at a time."
                machine.require_memory(2 * share * found[0].memory_usage().sum(), f"The table of {name}", advice)
        return tables.stacked(found)


def each_replicate(data: Replicates | Tally) -> Replicates:
    """The results of single replicates, if they were kept. Both kinds of results give `means` and `quantiles`."""
    if isinstance(data, Tally):
        raise ValueError(
            "These results keep only means and quantiles. For each replicate's values, call simulate without "
            "keep='statistics'; summary= or out= keeps them small or on disk."
        )
    return data


def series_frame(design: Design, runs: range, series: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Series as a table, with one row for each run and time."""
    times = design.times
    machine.require_memory(len(runs) * len(times) * (16 + 4 * len(series)), "This table", _REDUCE)
    columns = design.plan.labels(np.arange(runs.start, runs.stop), len(times))
    if not design.summary:
        columns["time"] = np.tile(times, len(runs))
    if design.dated and design.plan.calendar:
        columns["date"] = design.plan.calendar.dates(columns["time"], columns["sim"] - 1)
    return design.marked(pd.DataFrame(columns | {name: x.flatten() for name, x in series.items()}, copy=False))


def over_replicates(values: np.ndarray, q: np.ndarray) -> np.ndarray:
    """(times, quantiles) from (replicates, times) values. NaN is left out."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a time at which all are NaN gives NaN
        method = np.nanquantile if np.isnan(values).any() else np.quantile
        return method(values.T.astype(float, order="C"), q, axis=1, overwrite_input=True).T
