"""What every kind of layer offers: to users, and to the compiled step."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from jaxepi.arrays.faults import Faults, capacity_for
from jaxepi.arrays.indexing import iota
from jaxepi.arrays.kinds import Level
from jaxepi.arrays.random import Stream
from jaxepi.network.index import TieIndex
from jaxepi.population import Population

NEVER = -(2**30)
"""The `end` of a slot that holds no tie."""

FOREVER = 2**30
"""The `end` of a tie that does not dissolve."""


FORMED = "_formed"
"""The hidden attribute with the step in which each tie formed. Only a run that needs it has it."""


class TieSlots(NamedTuple):
    """A layer's ties, in slots. Each array has shape (capacity,); `a < b` are people's slots.

    The tie in a slot is present at every step before `end`, from the step in which it formed. `columns` holds the
    ties' attributes, of which a layer's dynamics see only `FORMED`.
    """

    a: jax.Array
    b: jax.Array
    end: jax.Array
    columns: Mapping[str, jax.Array] = {}


@dataclass(frozen=True)
class People:
    """People in slots, as compiled code reads them. Arrays have shape (capacity,).

    Attributes:
        active: which slots hold somebody.
        columns: attributes by name, encoded as by `population.encode`.
        labels: for each categorical attribute, the level that each code stands for.
        ids: each person's permanent id.
        changed: for a layer that follows its people, who has just arrived or changed an attribute that it reads.
        formation, dissolution: multipliers of the odds that a tie forms and of the probability that it ends. Each is
            one number for every pair, or one a person, which then counts at both ends.
        leaving: False while the model's rates of departure are all 0; None if that need not be checked.
    """

    active: jax.Array
    columns: Mapping[str, jax.Array]
    labels: Mapping[str, tuple[Level, ...]]
    ids: jax.Array
    changed: jax.Array | None = None
    formation: jax.Array | None = None
    dissolution: jax.Array | None = None
    leaving: jax.Array | None = None


@dataclass(frozen=True)
class Setting:
    """What a layer needs to know of the run that it is part of.

    Attributes:
        population: the people at the start.
        changing: the attributes that change during a run or differ between replicates.
        open: whether people arrive or leave.
        leaving: whether people leave, so that ties persist by the adjusted coefficients.
        memory: for how many steps ended ties are kept, in the buffer "past".
        dissolving: whether the probability that a tie ends has a multiplier.
        headroom: how many times its usual ties a layer with multipliers should have capacity for.
    """

    population: Population
    changing: frozenset[str] = frozenset()
    open: bool = False
    leaving: bool = False
    memory: int = 0
    dissolving: bool = False
    headroom: float = 1.0


class MoveContext(NamedTuple):
    """What a layer is given to make its ties at step `time`.

    Buffers have the lengths in `capacities`. One that is too short is reported through `faults.need`, and the host
    makes the step again with a longer one. No draw depends on a capacity.
    """

    stream: Stream
    people: People
    time: jax.Array
    capacities: Mapping[str, int]
    faults: Faults


class Dynamics(abc.ABC):
    """A layer's compiled behaviour, for one replicate.

    Attributes:
        index: the ties by person, if each keeps its slot for the whole run.
    """

    index: TieIndex | None = None

    @property
    def independent(self) -> Any:
        """The `Proposal` of the whole network, if pairs are independent of each other and of earlier steps."""
        return None

    @abc.abstractmethod
    def capacities(self) -> dict[str, int]:
        """Lengths that are likely to be enough, by buffer. The ties' own is "ties", and ended ones' is "past"."""

    @abc.abstractmethod
    def start(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        """The first ties. Any earlier ties are discarded."""

    @abc.abstractmethod
    def advance(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        """The step's ties, from those of the step before."""

    @abc.abstractmethod
    def take_over(self, ties: TieSlots, now: MoveContext) -> TieSlots:
        """Adapt ties that another layer made, as in a checkpoint, so that this one can make the step.

        A tie whose `FORMED` is `NEVER` is of unknown age.
        """


def original(active: jax.Array, ids: jax.Array) -> jax.Array:
    """Who is still in the slot of their row in the population. A newcomer in that slot is somebody else."""
    return active & (ids == iota(len(ids)))


def past_capacity(ending: float, memory: int) -> dict[str, int]:
    """The capacity for ended ties, if any are kept, when about `ending` end in a step."""
    return {"past": capacity_for(ending * memory)} if memory else {}


class Rule(abc.ABC):
    """How a kind of layer makes its ties. This is the side of a `Layer` that the package sees.

    Attributes:
        population: the people that the layer was made for.
        attributes: those that it reads.
        eligible: the boolean attribute that says who is part of the layer; None for everybody.
        terms: the user's own terms in its formula.
        resimulated: whether it advances at `resimulate`. If not, it advances whenever its people change.
        scales: whether it can serve a population of another size.
        adjusted: whether its durations allow for departures.
        multipliers: which of "formation" and "dissolution" a process can multiply.
    """

    population: Population
    attributes: tuple[str, ...] = ()
    eligible: str | None = None
    terms: tuple[Any, ...] = ()
    multipliers: tuple[str, ...] = ()
    resimulated = scales = True
    adjusted = False

    @property
    @abc.abstractmethod
    def content(self) -> object:
        """The data that tell it from other layers."""

    @abc.abstractmethod
    def dynamics(self, setting: Setting) -> Dynamics:
        """The layer's behaviour in a run."""


class Layer:
    """One kind of contact among a population, such as family or casual partners.

    Layers come from `fit_network`, `contact_matrix_layer`, `fixed_layer`, `household_layer` and `recorded_layer`.

    Attributes:
        population: the people that the layer was made for.
    """

    def __init__(self, rule: Rule) -> None:
        self.population, self._rule = rule.population, rule

    def __repr__(self) -> str:
        return repr(self._rule)


def rule_of(layer: Layer) -> Rule:
    """The rule behind a layer."""
    return layer._rule
