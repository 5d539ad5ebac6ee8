"""What a step is traced with, and what tracing it shows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxepi.network.law import Factor
from jaxepi.network.layer import Rule


@dataclass
class TieAttribute:
    """An attribute of a layer's ties: its value when a tie forms, or a function for that; its type; and any levels."""

    first: Any
    dtype: Any
    levels: tuple[Any, ...] | None = None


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


class Question(NamedTuple):
    """A process's question about some people's ties: a transmission, or `partners` over up to `window` steps back.

    It is `one_way` if it looks only for ties that lead out of those people, and has a bound on their probability.
    """

    process: str
    window: int
    one_way: bool = False


@dataclass
class Usage:
    """What a model's processes do, learnt by tracing them once. It decides what a step has to compute.

    Attributes:
        written: attributes that are set.
        fractional: whole-number attributes and variables that are set to floats, and so are held as floats. A tie's
            attribute is there as (layer, name).
        params: the parameters that are read.
        ranges: the range that each parameter's use implies, and the process that does.
        events: in the order of a step, ("resimulate", layer), ("read", layer) and ("arrive", "").
        questions: by layer, in the order of a step.
        read: by layer whose ties are read, how many steps back.
        of_people: the outputs that count or sum over people, and so can be split by group.
        hidden: the hidden attributes of people that are needed.
        tie_columns: as (layer, name), the ties' own columns that are needed.
        remembered: likewise the attributes that are read of ties that have ended.
        built: the layers that must have all their ties in slots, because a process reads or changes them there.
        dissolving: the layers whose dissolution has a multiplier.
        headroom: by layer with multipliers, how many times its usual ties to allow for.
        infectors: the diseases whose infectors are read.
        keyed: the transmission processes that use a key of `jax.random` for their ties.
        courses: by disease.
        removing: the processes that remove people.
        departure_rates: for those of them that do so at a rate which can be 0, its parameter; None for a plain 0.
        tables: the parameters that are tables by an attribute, each with its levels if it has any.
        by_position: the attributes that pick from a table without labels, with its length.
    """

    written: set[str] = field(default_factory=set)
    fractional: set[Any] = field(default_factory=set)
    params: set[str] = field(default_factory=set)
    ranges: dict[str, tuple[float, float, str]] = field(default_factory=dict)
    events: list[tuple[str, str]] = field(default_factory=list)
    questions: dict[str, list[Question]] = field(default_factory=dict)
    read: dict[str, int] = field(default_factory=dict)
    of_people: set[str] = field(default_factory=set)
    hidden: set[str] = field(default_factory=set)
    tie_columns: set[tuple[str, str]] = field(default_factory=set)
    remembered: set[tuple[str, str]] = field(default_factory=set)
    built: set[str] = field(default_factory=set)
    dissolving: set[str] = field(default_factory=set)
    headroom: dict[str, float] = field(default_factory=dict)
    infectors: set[str] = field(default_factory=set)
    keyed: set[str] = field(default_factory=set)
    courses: dict[str, Course] = field(default_factory=dict)
    removing: set[str] = field(default_factory=set)
    departure_rates: dict[str, str | None] = field(default_factory=dict)
    arrivals: bool = False
    tables: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    by_position: set[tuple[str, int]] = field(default_factory=set)

    @property
    def departures(self) -> bool:
        """Whether people can leave."""
        return bool(self.removing)

    def course(self, disease: str) -> Course:
        """What is known so far of a disease."""
        return self.courses.setdefault(disease, Course())


@dataclass(frozen=True)
class Setup:
    """How a step is to be traced.

    Attributes:
        diseases: the attributes that hold people's states.
        labels: the levels of each categorical attribute.
        newcomers: each attribute's value for people who arrive.
        rules, tie_attributes: by layer.
        limits: the range that each parameter was declared with.
        words: the levels of the parameters that are words.
        capacities: the length of each buffer.
        known: what the survey found; nothing during the survey itself.
        surveyed: whether the survey is over, so that `known` is complete.
        unbuilt: the layers whose ties are looked up or drawn for the people who are asked about.
        by: the factors by which outputs are also counted.
        details: whether a step leaves a trail of its cases, for the histories.
        unreadable: why each of some attributes of the population cannot be read.
        indexes: the labels of the parameters that were given as Series.
    """

    diseases: tuple[str, ...]
    labels: Mapping[str, tuple[Any, ...]]
    newcomers: Mapping[str, Any]
    rules: Mapping[str, Rule]
    tie_attributes: Mapping[str, Mapping[str, TieAttribute]]
    limits: Mapping[str, tuple[float, float]]
    words: Mapping[str, tuple[str, ...]]
    capacities: Mapping[str, int]
    known: Usage = field(default_factory=Usage)
    surveyed: bool = False
    unbuilt: frozenset[str] = frozenset()
    by: tuple[Factor, ...] = ()
    details: bool = False
    unreadable: Mapping[str, str] = field(default_factory=dict)
    indexes: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)

    @property
    def closed(self) -> bool:
        """Whether it is known that every slot holds somebody at all times."""
        return self.surveyed and not (self.known.arrivals or self.known.departures)
