"""The histories that a run can record. A new kind is a `Recorder`, and an entry in `RECORDERS`."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxepi.arrays import slots
from jaxepi.arrays.indexing import take
from jaxepi.engine.checkpoints import table_of
from jaxepi.engine.definition import Definition
from jaxepi.engine.request import Request
from jaxepi.processes.turn import Turn, World


class Recorder(abc.ABC):
    """Gathers one history of a batch, as a table whose column `run` numbers its runs from 0.

    Attributes:
        observe: if the history needs every step, a pure function of a step's last turn, which is compiled with it.
        needs_ties, needs_details: whether every layer must be built, and whether transmission must note its details.
        stops: the times at whose end it needs the whole world.
    """

    observe: Any = None
    needs_ties = needs_details = False
    stops: tuple[int, ...] = ()

    def __init__(self, definition: Definition, request: Request) -> None:
        self.definition, self.request = definition, request
        self.rows: list[dict[str, Any]] = []

    @abc.abstractmethod
    def add(self, time: int, seen: Any) -> None:
        """Take in what `observe` gave at a step, or else the world at a stop. Arrays have a row for each run."""

    @abc.abstractmethod
    def table(self) -> pd.DataFrame:
        """The history, once the run has ended."""

    def keep(self, chosen: np.ndarray, **columns: Any) -> None:
        """Add a row for each chosen element. A column is an array like `chosen`, or one number."""
        run, slot = np.divmod(np.flatnonzero(chosen), chosen.shape[1])
        found = {name: x[run, slot] if np.ndim(x) else np.full(len(run), x, np.int32) for name, x in columns.items()}
        self.rows.append({"run": run.astype(np.int32)} | found)

    def kept(self, **types: Any) -> pd.DataFrame:
        """All such rows, in order of run, with the layers' names."""
        types = {"run": np.int32} | types
        columns = {
            name: np.concatenate([np.zeros(0, kind), *(x[name] for x in self.rows)]) for name, kind in types.items()
        }
        order = np.argsort(columns["run"], kind="stable")
        table = pd.DataFrame({name: column[order] for name, column in columns.items()})
        return table.assign(layer=pd.Categorical.from_codes(table["layer"], list(self.definition.layers)))


class Transmissions(Recorder):
    """One row an infection."""

    needs_details = True

    @staticmethod
    def observe(turn: Turn) -> Any:
        return turn.transmitted

    def add(self, time: int, seen: Any) -> None:
        for details in seen:
            self.keep(details["infector"] >= 0, time=time, **details)

    def table(self) -> pd.DataFrame:
        whole = dict.fromkeys(("time", "infected", "infector", "layer"), np.int32)
        return self.kept(**whole, **dict.fromkeys(("inf_prob", "acts", "step_prob"), np.float32))


class Spells(Recorder):
    """One row a tie, which is present when `start <= time < end`."""

    needs_ties = True
    _before: Any = None

    @staticmethod
    def observe(turn: Turn) -> Any:
        """For each layer, the lower and the higher id at the ends of each slot's tie, or -1 if it has none."""
        world, found = turn.world, []
        for ties in (world.ties[name] for name in turn.setup.rules):
            a, b = take(world.ids, ties.a), take(world.ids, ties.b)
            present = ties.end > world.time
            found.append((jnp.where(present, jnp.minimum(a, b), -1), jnp.where(present, jnp.maximum(a, b), -1)))
        return found

    def add(self, time: int, seen: Any) -> None:
        for layer, now in enumerate(seen):
            was = self._before[layer] if self._before else [ends[:, :0] for ends in now]
            if was[0].shape != now[0].shape:
                was = [slots.padded(ends, now[0].shape[1], -1) for ends in was]
            changed = (now[0] != was[0]) | (now[1] != was[1])
            for on, (a, b) in enumerate((was, now)):
                self.keep(changed & (a >= 0), time=time, layer=layer, a=a, b=b, on=on)
        self._before = seen

    def table(self) -> pd.DataFrame:
        """Pair each tie's starts with its ends. An end and a start in one step are a tie that carried on."""
        pair = ["run", "layer", "a", "b"]
        events = self.kept(**dict.fromkeys(("layer", "a", "b", "time", "on"), np.int32))
        events = events.drop_duplicates([*pair, "time"], keep=False).sort_values([*pair, "time"], ignore_index=True)
        ended = events["on"].shift(-1, fill_value=1) == 0
        end = events["time"].shift(-1, fill_value=0).where(ended, self.request.last + 1).astype(np.int32)
        spells = events[pair].assign(start=events["time"], end=end, censored=~ended)
        return spells[events["on"] == 1].sort_values(["run", "layer", "start", "a", "b"], ignore_index=True)


class Census(Recorder):
    """One row for each person at each of some times."""

    def __init__(self, definition: Definition, request: Request) -> None:
        super().__init__(definition, request)
        self.stops, self._tables = request.people_at, list[pd.DataFrame]()

    def add(self, time: int, seen: World) -> None:
        columns = {name: seen.columns[name] for name in self.definition.columns}
        times = np.broadcast_to(np.int32(time), seen.ids.shape)
        self._tables.append(table_of(seen.active, {"time": times, "id": seen.ids, **columns}, self.definition.labels))

    def table(self) -> pd.DataFrame:
        return pd.concat(self._tables).sort_values("run", kind="stable", ignore_index=True)


RECORDERS: dict[str, type[Recorder]] = {"transmissions": Transmissions, "spells": Spells, "people": Census}
