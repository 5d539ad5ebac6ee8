"""Saving a batch's world as tables that do not depend on capacities, and restoring it. Host code."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.arrays.kinds import Array, Level
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.definition import Definition
from jaxepi.engine.request import Request
from jaxepi.engine.tables import of_all_layers, table_of
from jaxepi.network import pairsets
from jaxepi.network.index import TieIndex
from jaxepi.network.layer import FORMED, NEVER, TieSlots
from jaxepi.processes import on_demand
from jaxepi.processes.world import SUSPENDED, World, clock_of, switch_of

_ISSUED = "_issued"
_MEMORY = "_memory."
_OF_TIES = ["run", "layer", "a", "b", "end", FORMED, SUSPENDED]


def saved(world: World, definition: Definition, time: int, memory: Mapping[str, int]) -> dict[str, pd.DataFrame]:
    """The state of a batch at `time`. People keep their slots, since their draws are keyed by them."""
    slot = np.broadcast_to(np.arange(world.active.shape[1], dtype=np.int32), world.active.shape)
    people = table_of(world.active, {"slot": slot, "id": world.ids, **world.columns}, definition.labels)

    def rows(ties: TieSlots, since: int) -> pd.DataFrame:
        columns = {"a": ties.a, "b": ties.b, "end": ties.end, SUSPENDED: np.zeros(ties.a.shape, bool), **ties.columns}
        return table_of(ties.end > since, columns, {})

    by_layer = {
        name: pd.concat([rows(x[name], time - memory.get(name, 0)) for x in (world.ties, world.past) if name in x])
        for name in world.ties
    }
    ties = of_all_layers(by_layer or {"": rows(pairsets.no_ties(1, 1, types={FORMED: np.int32}), 0)}, definition)
    ties = ties[list(dict.fromkeys([*_OF_TIES, *ties]))].sort_values(_OF_TIES[:5], ignore_index=True)
    variables: dict[str, Any] = {"run": np.arange(len(slot), dtype=np.int32), _ISSUED: world.issued}
    variables |= {_MEMORY + name: memory.get(name, 0) if name in world.ties else -1 for name in definition.layers}
    for name, values in world.variables.items():
        variables |= dict(zip(_flat_names(name, values.shape[1:]), values.reshape(len(slot), -1).T, strict=True))
    return {"people": people, "ties": ties, "variables": pd.DataFrame(variables)}


def require_continuable(state: Mapping[str, pd.DataFrame], blueprint: Blueprint) -> None:
    """Refuse a saved state that this model cannot continue, such as one with arrivals if this model has none."""
    definition, found, people = blueprint.definition, blueprint.trace, state["people"]
    size, slot = definition.population.size, people["slot"].to_numpy()
    advice = "Give both models the same processes, and switch them off with a rate of 0."
    arrived = (people["id"] >= size).any() and not found.usage.people.arrivals
    if arrived or (len(people) != size * len(state["variables"]) and not found.open):
        raise ValueError(f"People arrived or left before the checkpoint, but cannot in this model. {advice}")
    for name in definition.rules:
        if (state["variables"][_MEMORY + name] < _looks_back(blueprint, name)).any():
            raise ValueError(f"This model reads past ties of layer {name!r} that the checkpoint did not keep. {advice}")
        suspended = state["ties"].get(SUSPENDED, False) & (state["ties"]["layer"] == name)
        if suspended.any() and (name, SUSPENDED) not in found.usage.layers.columns:
            raise ValueError(f"Layer {name!r} has suspended ties, which this model could not resume. {advice}")
    for past in found.usage.people.exposures:
        if past.timer not in people and (past.disease or people[past.attribute].any()):
            raise ValueError(
                f"This model has immunity from past exposures, which the checkpoint did not time. {advice}"
            )
    readers = {f"Layer {name!r}": rule.attributes for name, rule in definition.rules.items() if not found.open}
    for reader, read in (readers | {"A count within groups": found.usage.people.grouping}).items():
        for each in sorted(set(read) - found.usage.people.written):
            if (people[each].to_numpy() != np.asarray(definition.decoded(each))[slot]).any():
                raise ValueError(
                    f"{reader} reads {each!r}, which is fixed here and differs in the checkpoint. {advice}"
                )


def to_be_built(state: Mapping[str, pd.DataFrame], blueprint: Blueprint, request: Request) -> tuple[str, ...]:
    """The layers that a model leaves unbuilt, but whose saved ties it could not look up or draw again."""
    ties, usage, found = state["ties"], blueprint.trace.usage, []
    for name in sorted(blueprint.unbuilt):
        if index := blueprint.dynamics[name].index:
            present = ((ties["layer"] == name) & (ties["end"] >= request.first)).sum()
            same = present == len(index.pairs) * len(state["variables"]) and name not in request.new_layers
        else:
            asked = on_demand.memory_of(name, usage.layers.questions.get(name, []))[0]
            same = not asked or (asked.keys() <= set(state["people"]) and name not in request.new_layers)
        found += [] if same else [name]
    return tuple(found)


def needs(state: Mapping[str, pd.DataFrame], time: int) -> dict[str, int]:
    """The capacities that are needed to hold a state that was saved at `time`."""
    ties = state["ties"]
    buffers = ties["layer"].astype(str) + np.where(ties["end"] > time, "/ties", "/past")
    most = ties.groupby([buffers, "run"]).size().groupby(level=0).max()
    slots = int(state["people"]["slot"].to_numpy().max(initial=0)) + 1
    return {"people": slots} | {name: int(length) for name, length in most.items()}


def restored(state: Mapping[str, pd.DataFrame], blueprint: Blueprint, request: Request, blank: World) -> World:
    """The state from just before a request's first step, as a world like `blank` with a leading axis of runs."""
    time, definition = request.first - 1, blueprint.definition
    people, variables = state["people"], state["variables"].sort_values("run")
    runs, seats = len(variables), (people["run"].to_numpy(), people["slot"].to_numpy())

    def filled(like: Any, places: Any, values: Any) -> Any:
        array = np.zeros((runs, len(like)), like.dtype)
        array[places] = values
        return array

    def held(table: pd.DataFrame, name: str, like: Array, levels: Sequence[Level] | None) -> Any:
        values = table[name].to_numpy() if levels is None else pd.Index(levels).get_indexer(table[name].astype(object))
        if values.dtype.kind == "f" and like.dtype.kind != "f" and (values % 1 != 0).any():
            raise ValueError(f"The saved attribute {name!r} has fractions, but this model holds it as whole numbers.")
        return values

    def of_layer(name: str, like: TieSlots, chosen: pd.Series, index: TieIndex | None = None) -> TieSlots:
        # Format version 1 has neither ages nor suspended ties.
        rows = state["ties"][chosen & (state["ties"]["layer"] == name)]
        rows = rows.assign(**{key: x for key, x in ((FORMED, NEVER), (SUSPENDED, False)) if key not in rows})
        rows[FORMED] = rows[FORMED].mask((rows[FORMED] == NEVER) & (rows["end"] <= time), rows["end"] - 1)
        ties = pairsets.no_ties(runs, len(like.a), types={key: x.dtype for key, x in like.columns.items()})
        slot = rows.groupby("run").cumcount() if index is None else index.slots_of(rows["a"], rows["b"])
        places, declared = (rows["run"], slot), definition.tie_attributes.get(name, {})
        array: Any
        for key, array in {"a": ties.a, "b": ties.b, "end": ties.end, **ties.columns}.items():
            array[places] = held(rows, key, array, declared[key].levels if key in declared else None)
        return ties

    # A clock that was not saved starts now, and a stay that was not saved is still to be drawn.
    unsaved = dict.fromkeys(map(clock_of, definition.diseases), time)
    columns = {
        name: filled(
            x, seats, held(people, name, x, definition.labels.get(name)) if name in people else unsaved.get(name, 0)
        )
        for name, x in blank.columns.items()
    }
    present = state["ties"]["end"] > time
    indexes = {name: each.index for name, each in blueprint.dynamics.items() if name not in request.new_layers}
    ties = {name: of_layer(name, like, present, indexes.get(name)) for name, like in blank.ties.items()}
    past = {name: of_layer(name, like, ~present) for name, like in blank.past.items()}
    # A layer that could not be switched off was on.
    variables = variables.assign(**{x: time for x in map(switch_of, definition.layers_on) if x not in variables})
    own = {
        name: variables[_flat_names(name, first.shape)].to_numpy(first.dtype).reshape(runs, *first.shape)
        for name, first in blank.variables.items()
    }
    issued: Any = variables[_ISSUED].to_numpy(np.int32)
    active, ids = filled(blank.active, seats, True), filled(blank.ids, seats, people["id"].to_numpy())
    return World(0 * issued + (time + 1), active, ids, columns, own, ties, past, issued)


def _looks_back(blueprint: Blueprint, layer: str) -> int:
    """How many steps of a layer's ended ties the next step needs: 0 for current ties only, -1 for no ties at all."""
    usage = blueprint.trace.usage
    events, memory = [kind for kind, name in usage.events if name == layer], usage.layers.windows.get(layer, 0)
    return -1 if blueprint.dynamics[layer].independent and events[0] == "resimulate" and not memory else memory


def _flat_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{place}]" for place in range(int(np.prod(shape)))] if shape else [name]
