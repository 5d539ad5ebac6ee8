"""What a step is traced with, and what tracing it shows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxepi.arrays.kinds import Level
from jaxepi.network.law import Factor
from jaxepi.network.layer import Rule


@dataclass
class TieAttribute:
    """An attribute of a layer's ties: its value when a tie forms, or a function for that; its type; and any levels."""

    first: Any
    dtype: np.dtype
    levels: tuple[Level, ...] | None = None


@dataclass
class Course:
    """What the built-in processes tell of a disease's states.

    Attributes:
        susceptible: those that transmission takes people from.
        carrying: those that it puts them in, and those that it names as infectious.
        moves: the transitions.
        masked: whether some transmission chooses its infectors with a mask, and so names no state.
    """

    susceptible: set[str] = field(default_factory=set)
    carrying: set[str] = field(default_factory=set)
    moves: set[tuple[str, str]] = field(default_factory=set)
    masked: bool = False

    @property
    def infected(self) -> set[str]:
        """The states that transmission names, and those that transitions lead through from one of them to another."""
        onward = {(old, new) for old, new in self.moves if old not in self.susceptible - self.carrying}
        reached = _closure(self.carrying, onward) - (self.susceptible - self.carrying)
        # If a mask says who is infectious, the states are unknown, so any state that has a transition out may be one.
        ends = self.carrying | ({old for old, _ in onward} if self.masked else set())
        return reached & _closure(ends, {(new, old) for old, new in onward})


def _closure(states: Iterable[str], moves: set[tuple[str, str]]) -> set[str]:
    found = set(states)
    while more := {new for old, new in moves if old in found} - found:
        found |= more
    return found


class Exposure(NamedTuple):
    """What may give immunity: a boolean attribute, or being infected with a disease while an attribute has a level."""

    attribute: str
    disease: str = ""
    level: str = ""

    @property
    def timer(self) -> str:
        """The hidden attribute with the step in which it last began."""
        return "_exposed." + ".".join(part for part in self if part)


class Question(NamedTuple):
    """A process's question about some people's ties: a transmission, or `partners` over up to `window` steps back.

    It is `one_way` if it looks only for ties that lead out of those people, and has a bound on their probability.
    """

    process: str
    window: int
    one_way: bool = False


@dataclass
class PeopleUsage:
    """What processes do with people.

    Attributes:
        written: attributes that are set.
        fractional: whole-number attributes and variables that are set to floats, and so are held as floats. A tie's
            attribute is there as (layer, name).
        hidden: the hidden attributes that are needed.
        exposures: what gives immunity.
        grouping: the attributes within whose groups people are counted.
        counted: the outputs that count or sum over people, and so can be split by group.
        averaged: those of them that are means.
        removing: the processes that remove people.
        departure_rates: for those of them that do so at a rate which can be 0, its parameter; None for a plain 0.
    """

    written: set[str] = field(default_factory=set)
    fractional: set[str | tuple[str, str]] = field(default_factory=set)
    hidden: set[str] = field(default_factory=set)
    exposures: set[Exposure] = field(default_factory=set)
    grouping: set[str] = field(default_factory=set)
    counted: set[str] = field(default_factory=set)
    averaged: set[str] = field(default_factory=set)
    removing: set[str] = field(default_factory=set)
    departure_rates: dict[str, str | None] = field(default_factory=dict)
    arrivals: bool = False

    @property
    def departures(self) -> bool:
        """Whether people can leave."""
        return bool(self.removing)


@dataclass
class ParameterUsage:
    """What processes do with parameters.

    Attributes:
        read: those that are read.
        ranges: the range that each one's use implies, and the process that does.
        tables: those that are tables by an attribute, each with its levels if it has any.
        by_position: the attributes that pick from a table without labels, with its length.
    """

    read: set[str] = field(default_factory=set)
    ranges: dict[str, tuple[float, float, str]] = field(default_factory=dict)
    tables: dict[str, tuple[Level, ...]] = field(default_factory=dict)
    by_position: set[tuple[str, int]] = field(default_factory=set)


@dataclass
class LayerUsage:
    """What processes do with layers.

    Attributes:
        windows: by layer whose ties are read, how many steps back.
        questions: by layer, in the order of a step.
        built: those that must have all their ties in slots, because a process reads or changes them there.
        columns: as (layer, name), the ties' own columns that are needed.
        remembered: likewise the attributes that are read of ties that have ended.
        dissolving: those whose dissolution has a multiplier.
        headroom: by layer with multipliers, how many times its usual ties to allow for.
    """

    windows: dict[str, int] = field(default_factory=dict)
    questions: dict[str, list[Question]] = field(default_factory=dict)
    built: set[str] = field(default_factory=set)
    columns: set[tuple[str, str]] = field(default_factory=set)
    remembered: set[tuple[str, str]] = field(default_factory=set)
    dissolving: set[str] = field(default_factory=set)
    headroom: dict[str, float] = field(default_factory=dict)


@dataclass
class Usage:
    """What a model's processes do, learnt by tracing them once. It decides what a step has to compute.

    Attributes:
        events: in the order of a step, ("resimulate", layer), ("read", layer), ("arrive", ""), and uses of dates.
        courses: by disease.
        infectors: the diseases whose infectors are read.
        keyed: the transmission processes that use a key of `jax.random` for their ties.
    """

    people: PeopleUsage = field(default_factory=PeopleUsage)
    parameters: ParameterUsage = field(default_factory=ParameterUsage)
    layers: LayerUsage = field(default_factory=LayerUsage)
    events: list[tuple[str, str]] = field(default_factory=list)
    courses: dict[str, Course] = field(default_factory=dict)
    infectors: set[str] = field(default_factory=set)
    keyed: set[str] = field(default_factory=set)

    def course(self, disease: str) -> Course:
        """What is known so far of a disease."""
        return self.courses.setdefault(disease, Course())


@dataclass(frozen=True)
class Declarations:
    """What a model's arguments tell its processes.

    Attributes:
        diseases: the attributes that hold people's states.
        labels: the levels of each categorical attribute.
        newcomers: each attribute's value for people who arrive.
        rules, tie_attributes: by layer.
        limits: the range that each parameter was declared with.
        words: the levels of the parameters that are words.
        unreadable: why each of some attributes of the population cannot be read.
        indexes: the labels of the parameters that were given as Series.
        spans: for each attribute of whole numbers, 1 more than its highest value at the start.
    """

    diseases: tuple[str, ...]
    labels: Mapping[str, tuple[Level, ...]]
    newcomers: Mapping[str, Any]
    rules: Mapping[str, Rule]
    tie_attributes: Mapping[str, Mapping[str, TieAttribute]]
    limits: Mapping[str, tuple[float, float]]
    words: Mapping[str, tuple[str, ...]]
    unreadable: Mapping[str, str]
    indexes: Mapping[str, tuple[Level, ...]]
    spans: Mapping[str, int]


@dataclass(frozen=True)
class Setup:
    """How a step is to be traced.

    Attributes:
        capacities: the length of each buffer.
        known: what the first trace found; nothing during that trace.
        for_run: whether this is a later trace, for a run.
        unbuilt: the layers whose ties are looked up or drawn for the people who are asked about.
        by: the factors by which outputs are also counted.
        details: whether a step leaves a trail of its cases, for the histories.
    """

    capacities: Mapping[str, int]
    known: Usage = field(default_factory=Usage)
    for_run: bool = False
    unbuilt: frozenset[str] = frozenset()
    by: tuple[Factor, ...] = ()
    details: bool = False

    @property
    def closed(self) -> bool:
        """Whether it is known that every slot holds somebody at all times."""
        return self.for_run and not (self.known.people.arrivals or self.known.people.departures)
