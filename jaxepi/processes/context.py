"""What lies behind a `State`. This is all that built-in processes have besides what users have."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxepi import checks, labelled
from jaxepi.arrays import sparse, sums
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import iota
from jaxepi.arrays.kinds import Numbers, Truths
from jaxepi.arrays.loops import block_for_few
from jaxepi.arrays.random import Stream
from jaxepi.arrays.sparse import Some
from jaxepi.network.layer import People
from jaxepi.processes.levels import Levels
from jaxepi.processes.on_demand import OnDemand
from jaxepi.processes.setup import Declarations, Setup, Usage
from jaxepi.processes.world import (
    DRAW,
    STATUS,
    Infections,
    Inputs,
    TieRows,
    World,
    shown,
)

T = TypeVar("T")


class Parameters:
    """The parameters in force, as `params.name` or `params["name"]`. Each one that is read is noted in `read`."""

    _values: Mapping[str, jax.Array]
    _words: Mapping[str, tuple[str, ...]]
    _read: set[str]

    def __init__(self, values: Mapping[str, jax.Array], words: Mapping[str, tuple[str, ...]], read: set[str]) -> None:
        self.__dict__.update(_values=values, _words=words, _read=read)

    def __getitem__(self, name: str) -> Any:
        checks.require_known("parameter", name, [name] if name in self else list(self))
        self._read.add(name)
        return Levels(self._values[name], self._words[name], name) if name in self._words else self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._values:
            raise AttributeError(checks.unknown("parameter", name, self.__dict__.get("_values", ())))
        return self[name]

    def __setattr__(self, name: str, value: object) -> None:
        raise TypeError(f"A process cannot change the parameter {name!r}. Use a variable, or a scenario.")

    __setitem__ = __setattr__

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(shown(self._values))


@dataclass
class ProcessLog:
    """How many streams and keys a process has taken, how many new states it has made, and what it has read."""

    draws: int = 0
    keys: int = 0
    updates: int = 0
    read: list[str] = field(default_factory=list)


class ProcessCall(NamedTuple):
    """The process that is being traced.

    Attributes:
        tracing: JAX's state when the step began. It differs within a user's loop or branch, or a function of ties.
        focus: the disease that the process is about, if it has said.
        due: whether it acts, if it may not: outside an event's steps, or once the replicate is over.
        on: the ties that values and draws are for; None if they are for people.
        updates: how many new states led from the start of the call to this one.
    """

    log: ProcessLog
    tracing: object
    process: str = ""
    focus: str | None = None
    due: jax.Array | None = None
    in_event: bool = False
    on: TieRows | None = None
    updates: int = 0


class LayerMoves(NamedTuple):
    """What has happened to the layers in a step. It belongs to `moving`.

    Attributes:
        advanced: those that have moved.
        on_demand: those of them whose ties are drawn when they are asked about.
        cut: the ties that were ended before their layer moved. They were still there in the last step.
    """

    advanced: frozenset[str] = frozenset()
    on_demand: Mapping[str, OnDemand] = {}
    cut: Mapping[str, jax.Array] = {}


class InfectionLog(NamedTuple):
    """A step's infections. It belongs to `infections`.

    Attributes:
        made: those of each transmission so far. `displaced` of them came before people arrived.
        trail: if the setup asks for details, the infections and people's states, in order.
        noted: by disease, the states and the active slots that the trail last had.
    """

    made: tuple[Infections, ...] = ()
    displaced: int = 0
    trail: tuple[object, ...] = ()
    noted: Mapping[str, tuple[jax.Array, jax.Array]] = {}


class PeopleChanges(NamedTuple):
    """What has happened to people in a step. It belongs to `changes`.

    Attributes:
        before: the world when the step began, with newcomers as they arrived.
        arrived, joining: those who have arrived, and those of them who are still being given values.
        stays: the transitions that have drawn stays.
        exposed: the world when exposures were last noted; None before the first time.
    """

    before: World
    arrived: jax.Array | None = None
    joining: jax.Array | None = None
    stays: tuple[str, ...] = ()
    exposed: World | None = None


@dataclass(frozen=True)
class StepContext:
    """One moment of a step.

    Attributes:
        model, setup: what is being traced, and how.
        usage: what its processes have been seen to do.
        starting: whether this is time 1, when the initial processes run.
        flows: what has been recorded, by column.
    """

    model: Declarations
    setup: Setup
    usage: Usage
    inputs: Inputs
    faults: Faults
    starting: bool
    world: World
    changes: PeopleChanges
    call: ProcessCall
    layers: LayerMoves = field(default_factory=LayerMoves)
    infections: InfectionLog = field(default_factory=InfectionLog)
    flows: Mapping[Any, tuple[jax.Array, ...]] = field(default_factory=dict)

    @property
    def params(self) -> Parameters:
        return Parameters(self.inputs.params, self.model.words, self.usage.parameters.read)

    @property
    def disease(self) -> str:
        """The disease whose states are meant."""
        diseases = self.model.diseases
        if self.call.focus is None and len(diseases) > 1 and STATUS not in diseases:
            raise ValueError(
                f"The model has several diseases ({checks.listing(diseases)}), so say which is meant: "
                f"sim.disease({diseases[0]!r}) in a function, and disease={diseases[0]!r} in a built-in process."
            )
        return self.call.focus or (STATUS if STATUS in diseases else diseases[0])

    @property
    def rows(self) -> jax.Array:
        """Which elements of an array are people, or ties."""
        if self.call.on is not None:
            return self.call.on.valid
        # A constant is folded into its readers, which then pass over one array fewer.
        return jnp.ones_like(self.world.active) if self.setup.closed else self.world.active

    def about(self, disease: str | None) -> "StepContext":
        """The same moment, with a disease in focus if one is named."""
        if disease is not None:
            checks.require_known("disease", disease, self.model.diseases)
        return self.calling(focus=disease or self.call.focus)

    def of(self, process: str) -> "StepContext":
        """The start of another process's call."""
        return self.calling(process=process, focus=None, log=ProcessLog(), updates=0)

    def calling(self, **fields: Any) -> "StepContext":
        """The same moment, with some fields of the call replaced."""
        return replace(self, call=self.call._replace(**fields))

    def changed(self, **fields: Any) -> "StepContext":
        """A later moment, with some fields of its own or of its world replaced."""
        world = self.world._replace(**{name: fields.pop(name) for name in World._fields if name in fields})
        self.call.log.updates += 1
        return replace(self.calling(updates=self.call.updates + 1), world=world, **fields)

    def stream(self) -> Stream:
        """A stream that no other call, process, step or replicate has."""
        self.call.log.draws += 1
        with jax.named_scope(DRAW):
            return self.inputs.stream.at_step(self.world.time).named(
                f"process {self.call.process}, draw {self.call.log.draws}"
            )

    def bits(self) -> jax.Array:
        """A random word for each person or tie."""
        with jax.named_scope(DRAW):
            return self.words(self.stream())

    def words(self, stream: Stream) -> jax.Array:
        """The same from a given stream. A tie's word goes by its pair, and never by its slot."""
        if self.call.on is None:
            return stream.bits(iota(len(self.world.active)))
        # A pair can be among the ended ties more than once.
        return Stream(stream.k0, stream.k1 + jnp.asarray(self.call.on.absent, jnp.uint32)).bits(
            self.call.on.a, self.call.on.b
        )

    def is_in(self, states: Iterable[str]) -> jax.Array:
        """The mask of those in any of some states of the disease."""
        return self.rows & self.attribute(self.disease, self.world.columns).isin(states)

    def visit(self, mask: Callable[[T], jax.Array], body: Callable[[T, Some], T], state: T) -> T:
        """`sparse.visit` for a mask of people. A first trace takes them all at once, which is quicker."""
        if not self.setup.for_run:
            return body(state, Some.all(mask(state)))
        return sparse.visit(mask, block_for_few(len(self.world.active)), body, state)

    def acting(self, mask: Truths) -> Any:
        """A mask or a count, if the process acts in this step, and else nobody."""
        return mask if self.call.due is None else mask * self.call.due

    def refuse(self, message: str, happened: Truths) -> None:
        """Stop the run, naming the process, if `happened` is ever true."""
        self.faults.refuse(f"In {self.call.process!r}: {message}", happened)

    def people(self, attributes: Iterable[str], changed: jax.Array | None = None) -> People:
        """The people with some of their attributes, as layers and formulas read them."""
        columns = {name: self.world.columns[name] for name in attributes}
        return People(self.world.active, columns, self.model.labels, self.world.ids, changed)

    def attribute(self, name: str, columns: Mapping[str, jax.Array]) -> Any:
        """One of `columns`, with its levels if it has any."""
        if name not in columns and name in self.params:
            raise ValueError(
                f"{name!r} is a parameter: read it as sim.params.{name}. What changes in a run is a variable."
            )
        if name in self.model.unreadable:
            raise ValueError(self.model.unreadable[name])
        checks.require_known("attribute", name, shown([*columns, *self.world.variables]))
        self.call.log.read.append(name)
        levels = self.model.labels.get(name)
        return columns[name] if levels is None else Levels(columns[name], levels, name)

    def one_or_each(self, values: Numbers, what: str) -> Any:
        """The values, if there is one for all or one each."""
        if isinstance(values, str):
            raise TypeError(f"{what} must be numeric, not {values!r}. For a parameter, write sim.params.{values}.")
        labelled.require_unlabelled(values, what)
        values = values if isinstance(values, jax.Array | int | float) else jnp.asarray(values)
        if jnp.shape(values) in ((), self.rows.shape):
            return values
        if self.call.on is not None:
            raise ValueError(
                f"{what} must be one value, or one for each of these ties. For a value of people, take it at an end, "
                'as in sim["age"][ties.a].'
            )
        raise ValueError(
            f"{what} must be one value, or one a person, but the shape is {jnp.shape(values)}. Arrays keep their "
            "shape: choose people with where=mask or jnp.where, and keep values by person in attributes. "
            "For values of ties, use ties.sum(values, per_person=True)."
        )

    def each(self, values: Numbers, what: str) -> jax.Array:
        """The same, as one each."""
        return jnp.broadcast_to(self.one_or_each(values, what), self.rows.shape)

    def among(self, where: Any = None) -> jax.Array:
        """Those in a mask, or all."""
        if where is None:
            return self.rows
        if isinstance(where, str):
            raise TypeError(f"A mask is an array, not a name. Write sim.is_in({where!r}) or sim[{where!r}].")
        if isinstance(where, bool):
            raise TypeError(
                f"The mask is plain {where}, as when numbers are compared with text. For everybody, give none."
            )
        mask = self.each(where, "A mask")
        if mask.dtype != bool:
            raise TypeError(f"A mask must be boolean, not {mask.dtype}. Make one with a comparison, or sim.chance(p).")
        return self.rows & mask

    def counted(self, where: Truths | None = None) -> jax.Array:
        """The same, but for newcomers who are still being given their values."""
        return (
            self.among(where)
            if self.changes.joining is None or self.call.on
            else self.among(where) & ~self.changes.joining
        )

    def total(self, values: Numbers, where: Truths | None = None) -> jax.Array:
        """The sum of one value each."""
        values = self.each(values, "The values")
        chosen = jnp.where(self.counted(where), values, 0)
        if jnp.issubdtype(values.dtype, jnp.integer):
            too_large = jnp.abs(sums.total(chosen.astype(jnp.float32))) > 2.1e9
            self.refuse("a sum of whole numbers is beyond two billion. Sum floats instead.", too_large)
        return sums.total(chosen)
