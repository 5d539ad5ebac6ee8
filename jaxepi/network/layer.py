"""What every kind of layer offers: to users, and to the compiled step."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax

from jaxepi.arrays.faults import Faults
from jaxepi.arrays.random import Stream
from jaxepi.population import Population

NEVER = -(2**30)
"""The `end` of a slot that holds no tie."""

FOREVER = 2**30
"""The `end` of a tie that does not dissolve."""


class Ties(NamedTuple):
    """A layer's ties, in slots. Each array is int32 of shape (capacity,); `a < b` are people's slots.

    The tie in a slot is present at every step before `end`, from the step in which it formed.
    """

    a: jax.Array
    b: jax.Array
    end: jax.Array


@dataclass(frozen=True)
class People:
    """People in slots, as compiled code reads them. Arrays have shape (capacity,).

    Attributes:
        active: which slots hold somebody.
        columns: attributes by name, encoded as by `population.encode`.
        labels: for each categorical attribute, the level that each code stands for.
        ids: each person's permanent id.
        changed: for a layer that follows its people, who has just arrived or changed an attribute that it reads.
    """

    active: jax.Array
    columns: Mapping[str, jax.Array]
    labels: Mapping[str, tuple[Any, ...]]
    ids: jax.Array
    changed: jax.Array | None = None


@dataclass(frozen=True)
class Setting:
    """What a layer needs to know of the run that it is part of.

    Attributes:
        population: the people at the start.
        changing: the attributes that change during a run or differ between replicates.
        open: whether people arrive or leave.
        leaving: whether people leave, so that ties persist by the adjusted coefficients.
        memory: for how many steps an ended tie stays in its slot, for tracing.
    """

    population: Population
    changing: frozenset[str] = frozenset()
    open: bool = False
    leaving: bool = False
    memory: int = 0


class Dynamics(Protocol):
    """A layer's compiled behaviour, for one replicate.

    Buffers have the lengths in `capacities`. One that is too short is reported through `faults.need`, and the host
    runs the replicate again with more room. No draw depends on a capacity.
    """

    def capacities(self) -> dict[str, int]:
        """Lengths that are likely to be enough, by buffer. The ties' own is "ties"."""

    def start(self, stream: Stream, people: People, capacities: Mapping[str, int], faults: Faults) -> Ties:
        """The ties at time 1."""

    def advance(
        self, stream: Stream, people: People, ties: Ties, time: jax.Array, capacities: Mapping[str, int], faults: Faults
    ) -> Ties:
        """The ties at `time`, from those of the step before."""


class Layer(abc.ABC):
    """One kind of contact among a population, such as family or casual partners.

    Layers come from `fit_network`, `contact_matrix_layer`, `fixed_layer`, `household_layer` and `recorded_layer`.

    Attributes:
        population: the people that the layer was made for.
    """

    population: Population

    _resimulated = True
    """Whether the layer advances at `resimulate`. If not, it advances whenever its people change."""

    _scales = True
    """Whether the layer can serve a population of another size."""

    @property
    def _eligible(self) -> str | None:
        """The boolean attribute that says who is part of the layer; None for everybody."""
        return None

    @property
    @abc.abstractmethod
    def _attributes(self) -> tuple[str, ...]:
        """The attributes that the layer reads."""

    @abc.abstractmethod
    def _dynamics(self, setting: Setting) -> Dynamics:
        """The layer's behaviour in a run."""
