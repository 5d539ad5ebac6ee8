"""The history of cases: every infection, whether it crossed a tie or not, with its source and its end. Host code.

A case begins at a transmission, or when somebody without one comes to be in an infected state. It ends when they are
no longer in one. If they return to one without having been susceptible, as in a relapse, it goes on.
"""

from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxepi.arrays import slots
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.kinds import Integers, PyTree
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.recorder import Gathered, Recorder, named
from jaxepi.engine.request import Request, Series
from jaxepi.network import features
from jaxepi.network.layer import People
from jaxepi.processes.context import StepContext
from jaxepi.processes.infections import Snapshot
from jaxepi.processes.setup import Course
from jaxepi.processes.world import World, clock_of

_NONE = -1


class _Carriers:
    """For one disease, each slot's last known state and id, and the number of its case; arrays (runs, slots)."""

    def __init__(self, states: tuple[str, ...], course: Course) -> None:
        # The last element of each table is for a spare slot.
        self.infected = np.array([*(state in course.infected for state in states), False])
        self.cleared = np.array([*(state in course.susceptible for state in states), True]) & ~self.infected
        self.codes = self.ids = self.case = np.zeros((0, 0), np.int32)

    def widen(self, shape: tuple[int, int], kind: DTypeLike) -> None:
        if self.codes.shape != shape:
            known = [x if x.size else np.zeros((shape[0], 0), np.int32) for x in (self.codes, self.ids, self.case)]
            codes, self.ids, self.case = (slots.padded(each, shape[1], _NONE) for each in known)
            self.codes = codes.astype(kind)


class Cases(Recorder):
    """One row a case, in the order in which they began."""

    needs_details = True

    def __init__(self, blueprint: Blueprint, request: Request, series: Series) -> None:
        super().__init__(blueprint, request, series)
        courses, self._count = self.blueprint.trace.usage.courses, 0
        self._carriers = {name: _Carriers(self.definition.diseases[name], each) for name, each in courses.items()}
        self._groups = {x.attributes[0]: x for x in self.by if len(x.attributes) == 1}
        sides = [f"{side}_{name}" for name in self._groups for side in ("infected", "infector")]
        self._rows = Gathered(**dict.fromkeys(("disease", "id", "time", "state", "parent", "layer", *sides), np.int32))
        self._ends: list[tuple[np.ndarray, int]] = []

    @staticmethod
    def observe(ctx: StepContext) -> PyTree:
        return ctx.infections.trail

    def resume(self, world: World) -> None:
        details, time = {"id": world.ids}, self.request.first - 1
        for name, factor in self._groups.items():
            people = People(
                world.active.ravel(), {name: world.columns[name].ravel()}, self.definition.labels, world.ids
            )
            details[f"group {name}"] = jax.device_get(features.levels(factor, people, Faults())).reshape(
                world.ids.shape
            )
        for name in self._carriers:
            clock = {"entered": world.columns[clock_of(name)]} if clock_of(name) in world.columns else {}
            codes: Any = np.where(world.active, world.columns[name], _NONE)
            self._compare(time, Snapshot(name, codes, details | clock))

    def add(self, time: int, seen: PyTree) -> None:
        for entry in seen:
            self._compare(time, entry) if isinstance(entry, Snapshot) else self._transmit(time, entry)

    def table(self) -> pd.DataFrame:
        table, beyond, diseases = self._rows.table(), self.request.last + 1, self.definition.diseases
        end = np.full(len(table), beyond, np.int32)
        for cases, time in self._ends:
            end[cases] = time
        # Cases are numbered within their run.
        number = np.append(table.groupby("run").cumcount().to_numpy(np.int32), np.int32(_NONE))
        states = list(dict.fromkeys(state for each in diseases.values() for state in each))
        codes = np.array([states.index(state) for each in diseases.values() for state in each])
        first = np.cumsum([0, *map(len, diseases.values())])
        table = table.assign(
            case=number[:-1],
            parent=number[table["parent"]],
            end=end,
            censored=end == beyond,
            state=named(codes[first[table["disease"]] + table["state"]], states),
            disease=named(table["disease"], diseases),
            layer=named(table["layer"], self.definition.layers),
        )
        for name, (levels,) in ((name, x.values) for name, x in self._groups.items()):
            for column in (f"infected_{name}", f"infector_{name}"):
                # Parquet preserves categories only if they are text.
                values = named(table[column], levels)
                table[column] = values if isinstance(levels[0], str) else values.astype(pd.array(levels).dtype)
        first_columns = ["run", "case", "disease", "id", "state", "time", "end", "censored", "parent", "layer"]
        table = table[list(dict.fromkeys([*first_columns, *table]))]
        return table.sort_values("run", kind="stable", ignore_index=True)

    def _compare(self, time: int, seen: PyTree) -> None:
        """Begin and end the cases of those whose state or id has changed."""
        own, ids = self._carriers[seen.disease], seen.details["id"]
        own.widen(seen.codes.shape, seen.codes.dtype)
        at = np.divmod(np.flatnonzero((seen.codes != own.codes) | (ids != own.ids)), seen.codes.shape[1])
        case, code, replaced = own.case[at], seen.codes[at], ids[at] != own.ids[at]
        was, now = own.infected[own.codes[at]] & (case != _NONE), own.infected[code]
        self._ends.append((case[was & (replaced | ~now)], time))
        case = np.where(replaced | own.cleared[code], _NONE, case)
        self._ends.append((case[now & (case != _NONE)], self.request.last + 1))
        own.case[at], own.codes[at], own.ids[at] = case, code, ids[at]
        new = tuple(index[now & (case == _NONE)] for index in at)
        self._begin(
            seen.disease, new, seen.details, seen.details["entered"][new] if "entered" in seen.details else time
        )

    def _transmit(self, time: int, seen: PyTree) -> None:
        own, origin, details = self._carriers[seen.disease], self._carriers[seen.origin], seen.details
        for each in (own, origin):
            each.widen(seen.infected.shape, each.codes.dtype)
        at = np.divmod(np.flatnonzero(seen.infected), seen.infected.shape[1])
        source = at[0], details["infector"][at]
        if (unknown := origin.case[source] == _NONE).any():
            # A mask made somebody infectious who is in no infected state. Give them a case of zero length, to be the
            # parent.
            roots = tuple(np.unique(np.array(source)[:, unknown], axis=1))
            self._begin(seen.origin, roots, details, time)
            self._ends.append((origin.case[roots], time))
        parent, case = origin.case[source], own.case[at]
        self._ends.append((case[own.infected[own.codes[at]] & (case != _NONE)], time))
        own.codes[at] = self.definition.diseases[seen.disease].index(seen.target)
        self._begin(seen.disease, at, details, time, source, parent=parent, layer=details["layer"][at])

    def _begin(self, disease: str, at: Any, details: Any, time: Integers, source: Any = None, **columns: Any) -> None:
        own = self._carriers[disease]
        own.case[at] = self._count + np.arange(len(at[0]))
        self._count += len(at[0])
        for name in self._groups:
            groups = details[f"group {name}"]
            columns |= {f"infected_{name}": groups[at], f"infector_{name}": _NONE if source is None else groups[source]}
        which = {"disease": list(self.definition.diseases).index(disease), "id": details["id"][at]}
        self._rows.add(at[0], time=time, state=own.codes[at], **which, **{"parent": _NONE, "layer": _NONE} | columns)
