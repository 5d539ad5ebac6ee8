"""What every kind of history has in common."""

import abc
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from jaxepi.arrays.kinds import Level, PyTree
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.request import Request, Series
from jaxepi.processes.world import World


class Recorder(abc.ABC):
    """Gathers one history of a batch, as a table whose column `run` numbers its runs from 0.

    Attributes:
        observe: if the history needs every step, a pure function of a step's last moment, which is compiled with it.
        needs_ties, needs_details: whether every layer must be built, and whether transmission must note its details.
        stops: the times at whose end it needs the whole world.
    """

    observe: Any = None
    needs_ties = needs_details = False
    stops: tuple[int, ...] = ()

    def __init__(self, blueprint: Blueprint, request: Request, series: Series) -> None:
        self.blueprint, self.definition, self.request, self.by = blueprint, blueprint.definition, request, series.by

    def resume(self, world: World) -> None:  # noqa: B027
        """Read the world that a run continues from."""

    @abc.abstractmethod
    def add(self, time: int, seen: PyTree) -> None:
        """Record what `observe` returned for a step, or else the world at one of `stops`. Arrays have a row a run."""

    @abc.abstractmethod
    def table(self) -> pd.DataFrame:
        """The history, once the run has ended."""


class Gathered:
    """Rows of a table, gathered a few at a time. `types` are those of the columns besides `run`."""

    def __init__(self, **types: DTypeLike) -> None:
        self._types = {"run": np.int32} | types
        self._parts: list[dict[str, np.ndarray]] = []

    def add(self, run: np.ndarray, **columns: Any) -> None:
        """Add a row for each of some runs. A column has a value for each, or one for all."""
        self._parts.append(
            {"run": run} | {name: x if np.ndim(x) else np.full(len(run), x) for name, x in columns.items()}
        )

    def keep(self, chosen: np.ndarray, **columns: Any) -> None:
        """Add a row for each chosen element of an array (runs, slots). A column is such an array, or one number."""
        run, slot = np.divmod(np.flatnonzero(chosen), chosen.shape[1])
        self.add(run, **{name: x[run, slot] if np.ndim(x) else x for name, x in columns.items()})

    def table(self) -> pd.DataFrame:
        """The rows, in the order in which they came."""
        return pd.DataFrame(
            {
                name: np.concatenate([np.zeros(0, kind), *(x[name] for x in self._parts)]).astype(kind)
                for name, kind in self._types.items()
            }
        )


def named(codes: ArrayLike, levels: Iterable[Level]) -> pd.Categorical:
    """Levels from their codes, with -1 for none."""
    return pd.Categorical.from_codes(codes, list(levels))
