"""What lies behind a `State`. This is all that built-in processes have besides what users have."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxepi import checks
from jaxepi.arrays import sums
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import iota
from jaxepi.arrays.random import Stream
from jaxepi.network.law import Factor
from jaxepi.network.layer import People, Rule, Ties
from jaxepi.network.moves import Mover
from jaxepi.processes.levels import Levels

STATUS = "status"

ENTERED = "_entered"
"""The hidden attribute with the time at which each person entered their state."""

DRAW, PRESENT = "a draw", "the people present"
"""Name scopes that the checks of traced code look for. What is made in the second is zero in every spare slot."""


class World(NamedTuple):
    """All that one replicate carries from step to step. People's arrays have shape (capacity,).

    Attributes:
        time: the step that is being made, or between steps the next one.
        active: which slots hold somebody.
        ids: permanent ids; -1 in a slot that nobody has had.
        columns: attributes by name.
        variables: the model's own values, by name.
        ties: by layer, for the layers that are built.
        issued: how many ids have been given out.
    """

    time: jax.Array
    active: jax.Array
    ids: jax.Array
    columns: dict[str, jax.Array]
    variables: dict[str, jax.Array]
    ties: dict[str, Ties]
    issued: jax.Array


class Inputs(NamedTuple):
    """What a step is given besides the world: the replicate's stream, its parameters now, and each layer's dynamics.

    Without movers, as when a model is surveyed, every layer stays without ties.
    """

    stream: Stream
    params: Mapping[str, Any]
    movers: Mapping[str, Mover]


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
        of_people: the outputs that count or sum over people, and so can be split by group.
    """

    written: set[str] = field(default_factory=set)
    fractional: set[str] = field(default_factory=set)
    params: set[str] = field(default_factory=set)
    ranges: dict[str, tuple[float, float, str]] = field(default_factory=dict)
    events: list[tuple[str, str]] = field(default_factory=list)
    read: dict[str, int] = field(default_factory=dict)
    of_people: set[str] = field(default_factory=set)
    arrivals: bool = False
    departures: bool = False
    infectors: bool = False
    time_in_state: bool = False


@dataclass(frozen=True)
class Setup:
    """How a step is to be traced.

    Attributes:
        labels: the levels of each categorical attribute.
        newcomers: each attribute's value for people who arrive.
        rules: by layer.
        capacities: the length of each buffer.
        unbuilt: the layers on which transmission reads the stream of candidate pairs rather than the ties.
        by: the factors by which outputs are also counted.
        infectors: whether transmission works out who infected whom.
        details: whether it also notes how, for the history of transmissions.
    """

    labels: Mapping[str, tuple[Any, ...]]
    newcomers: Mapping[str, Any]
    rules: Mapping[str, Rule]
    capacities: Mapping[str, int]
    unbuilt: frozenset[str] = frozenset()
    by: tuple[Factor, ...] = ()
    infectors: bool = False
    details: bool = False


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
class Spent:
    """How many streams a process has taken, and how many new states it has made."""

    draws: int = 0
    updates: int = 0


@dataclass(frozen=True)
class Turn:
    """One moment of one process's turn in a step.

    Attributes:
        starting: whether this is time 1, when the initial processes run.
        before: the world when the step began, with newcomers as they arrived.
        flows: what has been recorded, by column.
        advanced: the layers that have moved in this step.
        drawn_among: for each unbuilt layer among them, its people as they were then.
        arrived, joining: those who have arrived in this step, and those of them who are still being given values.
        transmitted: for each transmission so far, its details for each person, if the setup asks for them.
        updates: how many new states led from the start of the turn to this one.
    """

    setup: Setup
    usage: Usage
    inputs: Inputs
    faults: Faults
    starting: bool
    world: World
    before: World
    flows: Mapping[Any, tuple[jax.Array, ...]] = field(default_factory=dict)
    advanced: frozenset[str] = frozenset()
    drawn_among: Mapping[str, People] = field(default_factory=dict)
    arrived: jax.Array | None = None
    joining: jax.Array | None = None
    infections: Infections | None = None
    transmitted: tuple[dict[str, jax.Array], ...] = ()
    process: str = ""
    spent: Spent = field(default_factory=Spent)
    updates: int = 0

    @property
    def params(self) -> Parameters:
        return Parameters(self.inputs.params, self.usage.params)

    def of(self, process: str) -> "Turn":
        """The start of another process's turn."""
        return replace(self, process=process, spent=Spent(), updates=0)

    def changed(self, **fields: Any) -> "Turn":
        """A later moment, with some fields of the turn or of its world replaced."""
        world = self.world._replace(**{name: fields.pop(name) for name in World._fields if name in fields})
        self.spent.updates += 1
        return replace(self, world=world, updates=self.updates + 1, **fields)

    def stream(self) -> Stream:
        """A stream that no other call, process, step or replicate has."""
        self.spent.draws += 1
        with jax.named_scope(DRAW):
            return self.inputs.stream.at_step(self.world.time).named(f"process {self.process}, draw {self.spent.draws}")

    def bits(self) -> jax.Array:
        """A random word for each slot."""
        with jax.named_scope(DRAW):
            return self.stream().bits(iota(len(self.world.active)))

    def refuse(self, message: str, happened: Any) -> None:
        """Stop the run, naming the process, if `happened` is ever true."""
        self.faults.refuse(f"In {self.process!r}: {message}", happened)

    def people(self, attributes: Any, changed: jax.Array | None = None) -> People:
        """The people with some of their attributes, as layers and formulas read them."""
        columns = {name: self.world.columns[name] for name in attributes}
        return People(self.world.active, columns, self.setup.labels, self.world.ids, changed)

    def attribute(self, name: str, columns: Mapping[str, jax.Array]) -> Any:
        """One of `columns`, with its levels if it has any."""
        if name not in columns and name in self.params:
            raise ValueError(
                f"{name!r} is a parameter: read it as sim.params.{name}. What changes in a run is a variable."
            )
        checks.require_known("attribute", name, [x for x in (*columns, *self.world.variables) if x != ENTERED])
        levels = self.setup.labels.get(name)
        return columns[name] if levels is None else Levels(columns[name], levels, name)

    def one_or_each(self, values: Any, what: str) -> Any:
        """The values, if there is one for all or one a person."""
        if isinstance(values, str):
            raise TypeError(f"{what} must be numeric, not {values!r}. For a parameter, write sim.params.{values}.")
        values = values if isinstance(values, jax.Array | int | float) else jnp.asarray(values)
        if jnp.shape(values) not in ((), self.world.active.shape):
            raise ValueError(
                f"{what} must be one value, or one a person, but the shape is {jnp.shape(values)}. Arrays keep their "
                "shape: choose people with where=mask or jnp.where, and keep values by person in attributes."
            )
        return values

    def each(self, values: Any, what: str) -> jax.Array:
        """The same, as one a person."""
        return jnp.broadcast_to(self.one_or_each(values, what), self.world.active.shape)

    def among(self, where: Any = None) -> jax.Array:
        """The people in a mask, or everybody."""
        if where is None:
            return self.world.active
        if isinstance(where, str):
            raise TypeError(f"A mask is an array, not a name. Write sim.is_in({where!r}) or sim[{where!r}].")
        if isinstance(where, bool):
            raise TypeError(
                f"The mask is plain {where}, as when numbers are compared with text. For everybody, give none."
            )
        mask = self.each(where, "A mask")
        if mask.dtype != bool:
            raise TypeError(f"A mask must be boolean, not {mask.dtype}. Make one with a comparison, or sim.chance(p).")
        return self.world.active & mask

    def counted(self, where: Any = None) -> jax.Array:
        """The same, but for newcomers who are still being given their values."""
        return self.among(where) if self.joining is None else self.among(where) & ~self.joining

    def total(self, values: Any, where: Any = None) -> jax.Array:
        """The sum of one value a person."""
        values = self.each(values, "The values")
        chosen = jnp.where(self.counted(where), values, 0)
        if jnp.issubdtype(values.dtype, jnp.integer):
            too_large = jnp.abs(sums.total(chosen.astype(jnp.float32))) > 2.1e9
            self.refuse("a sum of whole numbers is beyond two billion. Sum floats instead.", too_large)
        return sums.total(chosen)
