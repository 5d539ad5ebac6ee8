"""Runs to make and what they gave, as plain host data that can be cut into batches and put together again."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.runs import tables
from jaxepi.runs.worlds import Worlds


class Leg(NamedTuple):
    """A part of each job's run: from row `parents` of `worlds`, or else from its start, to the end of step `until`."""

    worlds: Worlds | None
    parents: np.ndarray
    until: int


@dataclass(frozen=True)
class Jobs:
    """Runs to make, one a row. A run's draws depend on `seed` and its `replicate` alone.

    Attributes:
        seed: from 0 to 2**63 - 1.
        replicate: (runs,) integers from 0 to 2**31 - 1.
        at: (runs, periods) the time at which each period's parameters take effect: 1 first, and never decreasing.
        params: for every parameter of the model, (runs, periods, *its shape) values.
        start: tables like `Batch.state`, whose `run` column holds row numbers of these jobs; None to start afresh.
        streams: (runs, periods, 2) the keys of each period's random numbers, in place of the replicate's own.
        leg: the part of the runs to make, with the first period's parameters; None for all that the request has.
    """

    seed: int
    replicate: np.ndarray
    at: np.ndarray
    params: Mapping[str, np.ndarray]
    start: Mapping[str, pd.DataFrame] | None = None
    streams: np.ndarray | None = None
    leg: Leg | None = None

    def __len__(self) -> int:
        return len(self.replicate)


@dataclass(frozen=True)
class Batch:
    """The results of some jobs. In every table, the column `run` holds the job's row number.

    Attributes:
        series: by output, (runs, times) values; or by name, the (runs, 1) values of the request's summary.
        histories: the requested tables, and that of the layers' checks if these jobs had any.
        state: if the request keeps it, the tables "people", "ties" and "variables", which are free of capacities.
        worlds: after a leg, those of each batch in turn.
    """

    series: dict[str, np.ndarray]
    histories: dict[str, pd.DataFrame] = field(default_factory=dict)
    state: dict[str, pd.DataFrame] = field(default_factory=dict)
    worlds: tuple[Worlds, ...] = ()


def some(jobs: Jobs, rows: range | np.ndarray) -> Jobs:
    """The jobs in `rows`. The tables of `jobs.start` must be in order of run."""
    rows = np.asarray(rows)
    # A slice copies nothing, so values that are the same for all stay broadcast.
    part = slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows
    if isinstance(part, slice) and len(rows) == len(jobs):
        return jobs
    start = jobs.start and {name: tables.take(table, rows) for name, table in jobs.start.items()}
    params = {name: values[part] for name, values in jobs.params.items()}
    streams = None if jobs.streams is None else jobs.streams[part]
    leg = jobs.leg and jobs.leg._replace(parents=jobs.leg.parents[part])
    return Jobs(jobs.seed, jobs.replicate[part], jobs.at[part], params, start, streams, leg)


def results_of(batch: Batch, rows: np.ndarray) -> Batch:
    """The results of some of a batch's jobs, numbered in that order."""
    histories, state = (
        {name: tables.take(tables.in_order(table), rows) for name, table in each.items()}
        for each in (batch.histories, batch.state)
    )
    return Batch({name: values[rows] for name, values in batch.series.items()}, histories, state)


def changing_times(jobs: Jobs) -> list[int]:
    """The times at which some job's parameters or random numbers change."""
    changes = np.zeros_like(jobs.at[:, 1:], bool)
    for values in (*jobs.params.values(), jobs.streams) if changes.size else ():
        if values is not None and values.strides[1]:
            changes |= (values[:, 1:] != values[:, :-1]).reshape(*changes.shape, -1).any(2)
    return np.unique(jobs.at[:, 1:][changes]).tolist()


def cut(rows: range, size: int) -> Iterator[range]:
    """Consecutive pieces of `size` rows; the last may be shorter."""
    return (rows[first : first + size] for first in range(0, len(rows), size))


def gathered(batches: Sequence[Batch]) -> Batch:
    """The results of some batches, end to end."""
    if len(batches) == 1:
        return batches[0]
    firsts = np.cumsum([0, *(len(next(iter(batch.series.values()))) for batch in batches[:-1])])
    return Batch(
        series={name: np.concatenate([batch.series[name] for batch in batches]) for name in batches[0].series},
        histories=tables.joined([tables.shifted(x.histories, first) for x, first in zip(batches, firsts, strict=True)]),
        state=tables.joined([tables.shifted(x.state, first) for x, first in zip(batches, firsts, strict=True)]),
        worlds=tuple(each for batch in batches for each in batch.worlds),
    )
