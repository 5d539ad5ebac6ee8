"""What goes into a compiled program and what comes out, as plain host data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

HISTORIES = ("transmissions", "spells", "people")


@dataclass(frozen=True)
class Request:
    """What a run keeps. Each distinct request is compiled once.

    Attributes:
        first: the first time reported: 1, or the time after the saved state that the run continues from.
        last: the last time.
        outputs: the outputs to keep, or None for all.
        by: attributes by which every count and mean of people is also split, as `<output>_<level>`.
        monitor: pairs of a layer and a formula, whose statistics are reported as `<layer>.<statistic>`.
        histories: which of HISTORIES are recorded.
        people_at: the times at which the history "people" is taken.
        summary: reduces one replicate's outputs (name -> array over time) to a mapping of scalars, on the device.
        keep_state: whether the final state comes back, to continue from.
    """

    first: int
    last: int
    outputs: tuple[str, ...] | None = None
    by: tuple[str, ...] = ()
    monitor: tuple[tuple[str, str], ...] = ()
    histories: tuple[str, ...] = ()
    people_at: tuple[int, ...] = ()
    summary: Callable[[Mapping[str, Any]], Mapping[str, Any]] | None = None
    keep_state: bool = False


@dataclass(frozen=True)
class Jobs:
    """Runs to make, one a row. A run's draws depend on `seed` and its `replicate` alone.

    Attributes:
        seed: from 0 to 2**63 - 1.
        replicate: (runs,) integers from 0 to 2**31 - 1.
        at: (runs, periods) the time at which each period's parameters take effect: 1 first, and never decreasing.
        params: for every parameter of the model, (runs, periods, *its shape) values.
        start: tables like `Batch.state`, whose `run` column holds row numbers of these jobs; None to start afresh.
    """

    seed: int
    replicate: np.ndarray
    at: np.ndarray
    params: Mapping[str, np.ndarray]
    start: Mapping[str, pd.DataFrame] | None = None

    def __len__(self) -> int:
        return len(self.replicate)


@dataclass(frozen=True)
class Batch:
    """The results of some jobs. In every table, the column `run` holds the job's row number.

    Attributes:
        series: by output, (runs, times) int32 or float32. Empty if the request has a summary.
        summary: by name, (runs,) values of the request's summary.
        histories: the requested tables.
            "transmissions": run, time, infected, infector, layer, inf_prob, acts, step_prob.
            "spells": run, layer, a, b, start, end, censored. The tie is present when `start <= time < end`.
            "people": run, time, id, and one column an attribute.
        state: if the request keeps it, the tables "people", "ties" and "variables", which are free of capacities.
    """

    series: dict[str, np.ndarray]
    summary: dict[str, np.ndarray] = field(default_factory=dict)
    histories: dict[str, pd.DataFrame] = field(default_factory=dict)
    state: dict[str, pd.DataFrame] = field(default_factory=dict)
