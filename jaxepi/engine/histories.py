"""The histories that a run can record. A new kind is a `Recorder`, and an entry in `RECORDERS`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxepi.arrays import slots
from jaxepi.arrays.indexing import take
from jaxepi.arrays.kinds import PyTree
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.cases import Cases
from jaxepi.engine.recorder import Gathered, Recorder, named
from jaxepi.engine.request import Request, Series
from jaxepi.engine.tables import of_all_layers, table_of
from jaxepi.processes import contacts
from jaxepi.processes.context import StepContext
from jaxepi.processes.world import STATUS, Infections, World

_PROBABILITIES = ("inf_prob", "acts", "step_prob")


class Transmissions(Recorder):
    """One row an infection that crossed a tie."""

    needs_details = True

    def __init__(self, blueprint: Blueprint, request: Request, series: Series) -> None:
        super().__init__(blueprint, request, series)
        whole = dict.fromkeys(("time", "infected", "infector", "layer"), np.int32)
        self._rows = Gathered(**whole, **dict.fromkeys(_PROBABILITIES, np.float32), disease=np.int32)

    @staticmethod
    def observe(ctx: StepContext) -> PyTree:
        return [each for each in ctx.infections.trail if isinstance(each, Infections)]

    def add(self, time: int, seen: PyTree) -> None:
        for each in seen:
            ids, (run, slot) = each.details["id"], np.divmod(np.flatnonzero(each.infected), each.infected.shape[1])
            found = {name: each.details[name][run, slot] for name in ("infector", "layer", *_PROBABILITIES)}
            found |= {"infected": ids[run, slot], "infector": ids[run, found["infector"]]}
            self._rows.add(run, time=time, disease=list(self.definition.diseases).index(each.disease), **found)

    def table(self) -> pd.DataFrame:
        table, diseases = (
            self._rows.table().sort_values("run", kind="stable", ignore_index=True),
            self.definition.diseases,
        )
        table = table.assign(
            layer=named(table["layer"], self.definition.layers), disease=named(table["disease"], diseases)
        )
        return table.drop(columns="disease") if list(diseases) == [STATUS] else table


class Spells(Recorder):
    """One row for each stretch of time in which a tie is a contact: `start <= time < end`."""

    needs_ties = True

    def __init__(self, blueprint: Blueprint, request: Request, series: Series) -> None:
        super().__init__(blueprint, request, series)
        self._before: Any = None
        self._events = {
            layer: Gathered(
                **dict.fromkeys(("a", "b", "time", "on"), np.int32),
                **{name: each.dtype for name, each in self.definition.tie_attributes.get(layer, {}).items()},
            )
            for layer in self.definition.layers
        }

    @staticmethod
    def observe(ctx: StepContext) -> PyTree:
        """For each layer's slots, the lower and the higher id at the ends of a contact, or -1; and its attributes."""
        world, found = ctx.world, {}
        for layer, ties in world.ties.items():
            a, b, present = take(world.ids, ties.a), take(world.ids, ties.b), contacts.current(ctx, layer).valid
            found[layer] = {name: ties.columns[name] for name in ctx.model.tie_attributes.get(layer, ())}
            found[layer] |= {
                "a": jnp.where(present, jnp.minimum(a, b), -1),
                "b": jnp.where(present, jnp.maximum(a, b), -1),
            }
        return found

    def add(self, time: int, seen: PyTree) -> None:
        for layer, now in seen.items():
            was = self._before[layer] if self._before else {name: x[:, :0] for name, x in now.items()}
            if was["a"].shape != now["a"].shape:
                was = {name: slots.padded(x, now["a"].shape[1], -1) for name, x in was.items()}
            changed = (now["a"] != was["a"]) | (now["b"] != was["b"])
            for on, ties in enumerate((was, now)):
                self._events[layer].keep(changed & (ties["a"] >= 0), time=time, on=on, **ties)
        self._before = seen

    def table(self) -> pd.DataFrame:
        """Pair each tie's starts with its ends. A pair that ends and starts in the same step keeps one spell."""
        pair, beyond, tables = ["run", "a", "b"], self.request.last + 1, {}
        self.add(beyond, jax.tree.map(lambda array: np.full(array.shape, -1).astype(array.dtype), self._before))
        for layer, gathered in self._events.items():
            events = gathered.table().drop_duplicates([*pair, "time"], keep=False).sort_values([*pair, "time"])
            ends, starts = (events[events["on"] == on].drop(columns="on") for on in range(2))
            tables[layer] = ends.rename(columns={"time": "end"}).assign(start=starts["time"].to_numpy())
        empty = {"": Gathered(**dict.fromkeys(("a", "b", "start", "end"), np.int32)).table()}
        spells = of_all_layers(tables or empty, self.definition)
        spells = spells.assign(layer=pd.Categorical(spells["layer"], list(tables)), censored=spells["end"] == beyond)
        first = ["run", "layer", "a", "b", "start", "end", "censored"]
        spells = spells[list(dict.fromkeys([*first, *spells]))]
        return spells.sort_values(["run", "layer", "start", "a", "b"], ignore_index=True)


class Census(Recorder):
    """One row for each person at each of some times."""

    def __init__(self, blueprint: Blueprint, request: Request, series: Series) -> None:
        super().__init__(blueprint, request, series)
        self.stops, self._tables = self.request.people_at, list[pd.DataFrame]()

    def add(self, time: int, seen: World) -> None:
        columns = {name: seen.columns[name] for name in self.definition.columns}
        times = np.broadcast_to(np.int32(time), seen.ids.shape)
        self._tables.append(table_of(seen.active, {"time": times, "id": seen.ids, **columns}, self.definition.labels))

    def table(self) -> pd.DataFrame:
        return pd.concat(self._tables).sort_values("run", kind="stable", ignore_index=True)


RECORDERS: dict[str, type[Recorder]] = {
    "transmissions": Transmissions,
    "spells": Spells,
    "people": Census,
    "cases": Cases,
}
