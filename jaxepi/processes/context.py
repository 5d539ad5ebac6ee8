"""What lies behind a `State`: the arrays that a step carries, and what is known while it is traced."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from jaxepi import checks
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.log import Log
from jaxepi.arrays.random import Stream
from jaxepi.network.law import Factor
from jaxepi.network.layer import Dynamics, Layer, Ties

STATUS = "status"

ENTERED = "_entered"
"""The hidden attribute with the time at which each person entered their state."""


class World(NamedTuple):
    """All that one replicate carries from step to step. People's arrays have shape (capacity,).

    Attributes:
        active: which slots hold somebody.
        ids: permanent ids; -1 in a slot that nobody has had.
        columns: attributes by name.
        variables: the model's own values, by name.
        ties: by layer, for the layers that are built.
        issued: how many ids have been given out.
        unplaced: how many newcomers found no slot. A run in which any did is made again with more slots.
        logs: the histories that are being recorded.
    """

    active: jax.Array
    ids: jax.Array
    columns: dict[str, jax.Array]
    variables: dict[str, jax.Array]
    ties: dict[str, Ties]
    issued: jax.Array
    unplaced: jax.Array
    logs: dict[str, Log]


class Infections(NamedTuple):
    """Who has been infected in this step, and the slot of each one's infector, until newcomers may have taken it."""

    infected: jax.Array
    infector: jax.Array | None


@dataclass
class Usage:
    """What a model's processes do, learnt by tracing them once. It decides what a step has to compute.

    Attributes:
        written: attributes that are set.
        fractional: whole-number attributes and variables that are set to floats, and so are held as floats.
        params: the parameters that are read.
        ranges: the range that each parameter's use implies, and the process that does.
        events: in the order of a step, ("resimulate", layer), ("transmit", layer), ("read", layer) and
            ("arrive", "").
        read: by layer whose ties are read, how many steps back.
    """

    written: set[str] = field(default_factory=set)
    fractional: set[str] = field(default_factory=set)
    params: set[str] = field(default_factory=set)
    ranges: dict[str, tuple[float, float, str]] = field(default_factory=dict)
    events: list[tuple[str, str]] = field(default_factory=list)
    read: dict[str, int] = field(default_factory=dict)
    arrivals: bool = False
    departures: bool = False
    infectors: bool = False
    time_in_state: bool = False


@dataclass(frozen=True)
class Plan:
    """How a step is to be traced.

    Attributes:
        labels: the levels of each categorical attribute.
        newcomers: each attribute's value for people who arrive.
        layers: by name.
        dynamics: by layer. Empty while usage is being learnt, when every layer stays without ties.
        streamed: the layers on which transmission reads the stream of candidate pairs rather than the ties.
        capacities: the length of each buffer.
        by: the factors by which flows are also counted.
        infectors: whether transmission works out who infected whom.
    """

    labels: Mapping[str, tuple[Any, ...]]
    newcomers: Mapping[str, Any]
    layers: Mapping[str, Layer]
    dynamics: Mapping[str, Dynamics]
    streamed: frozenset[str]
    capacities: Mapping[str, int]
    by: tuple[Factor, ...]
    infectors: bool


class Parameters:
    """The parameters in force, as `params.name` or `params["name"]`. Each one that is read is noted in `read`."""

    _values: Mapping[str, jax.Array]
    _read: set[str]

    def __init__(self, values: Mapping[str, jax.Array], read: set[str]) -> None:
        self.__dict__.update(_values=values, _read=read)

    def __getitem__(self, name: str) -> jax.Array:
        checks.require_known("parameter", name, self._values)
        self._read.add(name)
        return self._values[name]

    def __getattr__(self, name: str) -> jax.Array:
        if name.startswith("_") or name not in self._values:
            raise AttributeError(checks.unknown("parameter", name, self.__dict__.get("_values", ())))
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
        raise TypeError(f"A process cannot change the parameter {name!r}. Use a variable, or a scenario.")

    __setitem__ = __setattr__

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)


@dataclass
class Context:
    """One process's turn in one step.

    Attributes:
        step: the stream of this replicate and step.
        starting: whether this is time 1, when the initial processes run.
        draws: how many streams the process has taken.
        updates: how many new states it has made.
    """

    plan: Plan
    usage: Usage
    params: Parameters
    time: jax.Array
    step: Stream
    faults: Faults
    starting: bool
    process: str = ""
    draws: int = 0
    updates: int = 0

    def stream(self) -> Stream:
        """A stream that no other call, process, step or replicate has."""
        self.draws += 1
        return self.step.named(f"process {self.process}, draw {self.draws}")

    def refuse(self, message: str, happened: Any) -> None:
        """Stop the run, naming the process, if `happened` is ever true."""
        self.faults.refuse(f"In {self.process!r}: {message}", happened)
