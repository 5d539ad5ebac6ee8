"""Between a batch's arrays and tables that are free of slots and capacities. Host code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.arrays.log import Log
from jaxepi.engine.definition import Definition
from jaxepi.engine.discovery import Discovery
from jaxepi.network.layer import NEVER, Ties
from jaxepi.processes.context import ENTERED, World

_ISSUED = "_issued"
_MEMORY = "_memory."


def history(name: str, log: Log, definition: Definition, last: int) -> pd.DataFrame:
    """A history of a batch, as `Batch.histories` describes it."""
    filled = np.arange(next(iter(log.columns.values())).shape[1]) < np.asarray(log.size)[:, None]
    if name == "people":
        return _table(filled, {key: log.columns[key] for key in ("time", "id", *definition.columns)}, definition.labels)
    layers = {"layer": tuple(definition.layers)}
    if name == "transmissions":
        order = ("time", "infected", "infector", "layer", "inf_prob", "acts", "step_prob")
        return _table(filled, {key: log.columns[key] for key in order}, layers)
    return _spells(_table(filled, log.columns, layers), last)


def saved(world: World, definition: Definition, time: int, memory: Mapping[str, int]) -> dict[str, pd.DataFrame]:
    """The state of a batch at `time`. People keep their slots, since their draws are keyed by them."""
    slot = np.broadcast_to(np.arange(world.active.shape[1], dtype=np.int32), world.active.shape)
    people = _table(world.active, {"slot": slot, "id": world.ids, **world.columns}, definition.labels)
    ties = [pd.DataFrame({"run": [], "a": [], "b": [], "end": []}, dtype=np.int32).assign(layer="")]
    for name, each in world.ties.items():
        ties.append(_table(each.end > time - memory.get(name, 0), each._asdict(), {}).assign(layer=name))
    variables: dict[str, Any] = {"run": np.arange(len(slot), dtype=np.int32), _ISSUED: world.issued}
    variables |= {_MEMORY + name: memory.get(name, 0) if name in world.ties else -1 for name in definition.layers}
    for name, values in world.variables.items():
        variables |= dict(zip(_flat_names(name, values.shape[1:]), values.reshape(len(slot), -1).T, strict=True))
    ordered = pd.concat(ties).sort_values(["run", "layer", "a", "b", "end"], ignore_index=True)
    return {"people": people, "ties": ordered[["run", "layer", "a", "b", "end"]], "variables": pd.DataFrame(variables)}


def require_continuable(state: Mapping[str, pd.DataFrame], found: Discovery) -> None:
    """Refuse a state that was saved by a model which did more, or remembered less, than this one allows for."""
    definition, people = found.definition, state["people"]
    size, slot = definition.population.size, people["slot"].to_numpy()
    advice = "Give both models the same processes, and switch them off with a rate of 0."
    arrived = (people["id"] >= size).any() and not found.usage.arrivals
    if arrived or (len(people) != size * len(state["variables"]) and not found.open):
        raise ValueError(f"People arrived or left before the checkpoint, but cannot in this model. {advice}")
    for name, layer in definition.layers.items():
        if (state["variables"][_MEMORY + name] < found.looks_back(name)).any():
            raise ValueError(f"This model reads past ties of layer {name!r} that the checkpoint did not keep. {advice}")
        for each in () if found.open else set(layer._attributes) - found.usage.written:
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
    state: Mapping[str, pd.DataFrame], runs: int, definition: Definition, capacities: Mapping[str, int], timed: bool
) -> World:
    """A saved state as a world with a leading axis of runs."""
    people, variables = state["people"], state["variables"].sort_values("run")

    def spread(table: pd.DataFrame, slot: Any, values: Any, length: int, dtype: Any, fill: Any = 0) -> Any:
        array = np.full((runs, length), fill, dtype)
        array[table["run"].to_numpy(), slot] = values
        return array

    def of_people(values: Any, dtype: Any) -> Any:
        return spread(people, people["slot"].to_numpy(), values, capacities["people"], dtype)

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
            slot = rows.groupby("run").cumcount().to_numpy()
            fills = {"a": 0, "b": 0, "end": NEVER}
            ties[name] = Ties(
                *(spread(rows, slot, rows[key].to_numpy(), length, np.int32, x) for key, x in fills.items())
            )
    own = {
        name: variables[_flat_names(name, first.shape)].to_numpy(first.dtype).reshape(runs, *first.shape)
        for name, first in definition.variables.items()
    }
    issued: Any = variables[_ISSUED].to_numpy(np.int32)
    active, ids = of_people(True, bool), of_people(people["id"].to_numpy(), np.int32)
    return World(active, ids, columns, own, ties, issued, 0 * issued, {})


def _flat_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{place}]" for place in range(int(np.prod(shape)))] if shape else [name]


def _table(filled: Any, columns: Mapping[str, Any], labels: Mapping[str, tuple[Any, ...]]) -> pd.DataFrame:
    table = {"run": np.nonzero(filled)[0].astype(np.int32)}
    for name, column in columns.items():
        table[name] = (
            pd.Categorical.from_codes(column[filled], list(labels[name])) if name in labels else column[filled]
        )
    return pd.DataFrame(table)


def _spells(events: pd.DataFrame, last: int) -> pd.DataFrame:
    """Pair each tie's starts with its ends. An end and a start in one step are a tie that carried on."""
    pair = ["run", "layer", "a", "b"]
    events = events.drop_duplicates([*pair, "time"], keep=False).sort_values([*pair, "time"], ignore_index=True)
    ended = ~events["on"].shift(-1, fill_value=True)
    spells = events[pair].assign(
        start=events["time"],
        end=events["time"].shift(-1, fill_value=0).where(ended, last + 1).astype(np.int32),
        censored=~ended,
    )
    return spells[events["on"]].sort_values(["run", "layer", "start", "a", "b"], ignore_index=True)
