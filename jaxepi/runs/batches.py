"""Cutting jobs into batches, and putting their results together."""

import dataclasses
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from jaxepi.engine.jobs import Batch, Jobs
from jaxepi.results import tables


def some(jobs: Jobs, rows: range) -> Jobs:
    """Consecutive jobs. The tables of `jobs.start` must be in order of run."""
    if len(rows) == len(jobs):
        return jobs
    part = slice(rows.start, rows.stop)
    start = jobs.start and {name: tables.take(table, np.asarray(rows)) for name, table in jobs.start.items()}
    params = {name: values[part] for name, values in jobs.params.items()}
    return dataclasses.replace(jobs, replicate=jobs.replicate[part], at=jobs.at[part], params=params, start=start)


def cut(rows: range, size: int) -> Iterator[range]:
    """Consecutive pieces of `size` rows; the last may be shorter."""
    return (rows[first : first + size] for first in range(0, len(rows), size))


def gathered(pieces: Sequence[tuple[range, Batch]]) -> Batch:
    """One batch from those of consecutive rows, starting at row 0."""
    first = pieces[0][1]
    return Batch(
        series={name: np.concatenate([batch.series[name] for _, batch in pieces]) for name in first.series},
        summary={name: np.concatenate([batch.summary[name] for _, batch in pieces]) for name in first.summary},
        histories=tables.joined([tables.shifted(batch.histories, rows.start) for rows, batch in pieces]),
        state=tables.joined([tables.shifted(batch.state, rows.start) for rows, batch in pieces]),
    )


def run_batches(program: Any, jobs: Jobs, width: int, device: Any = None, stop: threading.Event | None = None) -> Batch:
    """Run jobs `width` at a time on one device, giving up between batches once `stop` is set."""
    pieces = []
    for rows in cut(range(len(jobs)), width):
        if stop is not None and stop.is_set():
            raise CancelledError
        pieces.append((rows, program.run(some(jobs, rows), width=width, device=device)))
    return pieces[0][1] if len(pieces) == 1 else gathered(pieces)
