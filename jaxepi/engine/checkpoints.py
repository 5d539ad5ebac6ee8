"""A batch's world as tables that are free of slots and capacities. Host code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.definition import Definition
from jaxepi.network import pairsets
from jaxepi.processes.turn import ENTERED, World

_ISSUED = "_issued"
_MEMORY = "_memory."


def saved(world: World, definition: Definition, time: int, memory: Mapping[str, int]) -> dict[str, pd.DataFrame]:
    """The state of a batch at `time`. People keep their slots, since their draws are keyed by them."""
    slot = np.broadcast_to(np.arange(world.active.shape[1], dtype=np.int32), world.active.shape)
    people = table_of(world.active, {"slot": slot, "id": world.ids, **world.columns}, definition.labels)
    ties = [pd.DataFrame({"run": [], "a": [], "b": [], "end": []}, dtype=np.int32).assign(layer="")]
    for name, each in world.ties.items():
        ties.append(table_of(each.end > time - memory.get(name, 0), each._asdict(), {}).assign(layer=name))
    variables: dict[str, Any] = {"run": np.arange(len(slot), dtype=np.int32), _ISSUED: world.issued}
    variables |= {_MEMORY + name: memory.get(name, 0) if name in world.ties else -1 for name in definition.layers}
    for name, values in world.variables.items():
        variables |= dict(zip(_flat_names(name, values.shape[1:]), values.reshape(len(slot), -1).T, strict=True))
    ordered = pd.concat(ties).sort_values(["run", "layer", "a", "b", "end"], ignore_index=True)
    return {"people": people, "ties": ordered[["run", "layer", "a", "b", "end"]], "variables": pd.DataFrame(variables)}


def require_continuable(state: Mapping[str, pd.DataFrame], blueprint: Blueprint) -> None:
    """Refuse a state that was saved by a model which did more, or remembered less, than this one allows for."""
    definition, found, people = blueprint.definition, blueprint.survey, state["people"]
    size, slot = definition.population.size, people["slot"].to_numpy()
    advice = "Give both models the same processes, and switch them off with a rate of 0."
    arrived = (people["id"] >= size).any() and not found.usage.arrivals
    if arrived or (len(people) != size * len(state["variables"]) and not found.open):
        raise ValueError(f"People arrived or left before the checkpoint, but cannot in this model. {advice}")
    for name, rule in definition.rules.items():
        if (state["variables"][_MEMORY + name] < _looks_back(blueprint, name)).any():
            raise ValueError(f"This model reads past ties of layer {name!r} that the checkpoint did not keep. {advice}")
        for each in () if found.open else set(rule.attributes) - found.usage.written:
            if (people[each].to_numpy() != np.asarray(definition.decoded(each))[slot]).any():
                raise ValueError(
                    f"Layer {name!r} reads {each!r}, which is fixed here and differs in the checkpoint. {advice}"
                )


def needs(state: Mapping[str, pd.DataFrame]) -> dict[str, int]:
    """The capacities that a saved state takes."""
    ties = state["ties"].groupby(["layer", "run"], observed=True).size().groupby("layer", observed=True).max()
    slots = int(state["people"]["slot"].to_numpy().max(initial=0)) + 1
    return {"people": slots} | {f"{name}/ties": int(most) for name, most in ties.items()}


def restored(
    state: Mapping[str, pd.DataFrame], time: int, definition: Definition, capacities: Mapping[str, int], timed: bool
) -> World:
    """A state that was saved at `time`, as a world with a leading axis of runs."""
    people, variables = state["people"], state["variables"].sort_values("run")
    runs = len(variables)

    def of_people(values: Any, dtype: Any) -> Any:
        array = np.zeros((runs, capacities["people"]), dtype)
        array[people["run"].to_numpy(), people["slot"].to_numpy()] = values
        return array

    columns = {}
    for name, column in definition.columns.items():
        levels = definition.labels.get(name)
        values = (
            people[name].to_numpy() if levels is None else pd.Index(levels).get_indexer(people[name].astype(object))
        )
        if values.dtype.kind == "f" and column.dtype.kind != "f" and (values % 1 != 0).any():
            raise ValueError(f"The saved attribute {name!r} has fractions, but this model holds it as whole numbers.")
        columns[name] = of_people(values, column.dtype)
    if timed:
        columns[ENTERED] = of_people(people[ENTERED].to_numpy(), np.int32)
    ties = {}
    for name in definition.layers:
        if (length := capacities.get(f"{name}/ties")) is not None:
            rows = state["ties"][state["ties"]["layer"] == name]
            ties[name], places = pairsets.no_ties(runs, length), (rows["run"], rows.groupby("run").cumcount())
            for key, array in ties[name]._asdict().items():
                array[places] = rows[key]
    own = {
        name: variables[_flat_names(name, first.shape)].to_numpy(first.dtype).reshape(runs, *first.shape)
        for name, first in definition.variables.items()
    }
    issued: Any = variables[_ISSUED].to_numpy(np.int32)
    active, ids = of_people(True, bool), of_people(people["id"].to_numpy(), np.int32)
    return World(0 * issued + (time + 1), active, ids, columns, own, ties, issued)


def _looks_back(blueprint: Blueprint, layer: str) -> int:
    """How many steps before the last one a step needs a layer's ties for: 0 for the last alone, -1 for none."""
    usage = blueprint.survey.usage
    events, memory = [kind for kind, name in usage.events if name == layer], usage.read.get(layer, 0)
    return -1 if layer in blueprint.unbuilt and events[0] == "resimulate" and not memory else memory


def _flat_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{place}]" for place in range(int(np.prod(shape)))] if shape else [name]


def table_of(filled: Any, columns: Mapping[str, Any], labels: Mapping[str, tuple[Any, ...]]) -> pd.DataFrame:
    """A row for each filled element of some arrays of shape (runs, slots), with levels in place of codes."""
    table = {"run": np.nonzero(filled)[0].astype(np.int32)}
    for name, column in columns.items():
        table[name] = (
            pd.Categorical.from_codes(column[filled], list(labels[name])) if name in labels else column[filled]
        )
    return pd.DataFrame(table)
