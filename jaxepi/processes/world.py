"""The arrays of one replicate, and the names under which the package keeps its own among them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from jaxepi.arrays.kinds import STATIC, Integers
from jaxepi.arrays.random import Stream
from jaxepi.network.layer import TieSlots
from jaxepi.network.moves import Mover

STATUS = "status"
"""The name of the disease in a model that lists its states."""

SUSPENDED = "suspended"
"""The attribute of a tie that makes it no contact for the time being."""

DRAW, PRESENT = "a draw", "the people present"
"""Name scopes that the checks of traced code look for. What is made in the second is zero in every spare slot."""


def clock_of(disease: str) -> str:
    """The hidden attribute with the time at which each person entered their state of a disease."""
    return "_entered" if disease == STATUS else f"_entered.{disease}"


def stays_of(disease: str) -> str:
    """How the names begin of the hidden attributes with the times at which stays will end; 0 where none is drawn."""
    return f"_leaves.{disease}:"


def switch_of(layer: str) -> str:
    """The hidden variable with the last step in which a layer was on. Only a layer that can be switched off has it."""
    return f"_on.{layer}"


def prefixed(disease: str, name: str) -> str:
    """The name of one of a disease's outputs."""
    return name if disease == STATUS else f"{disease}_{name}"


def shown(columns: Iterable[str]) -> list[str]:
    """The attributes that are not hidden."""
    return [name for name in columns if not name.startswith("_")]


class World(NamedTuple):
    """All that one replicate carries from step to step. People's arrays have shape (capacity,).

    Attributes:
        time: the step that is being made, or between steps the next one.
        active: which slots hold somebody.
        ids: permanent ids; -1 in a slot that nobody has had.
        columns: attributes by name.
        variables: the model's own values, by name.
        ties: by layer, for the layers that are built.
        past: likewise the ties that have ended, where a process reads those.
        issued: how many ids have been given out.
    """

    time: jax.Array
    active: jax.Array
    ids: jax.Array
    columns: dict[str, jax.Array]
    variables: dict[str, jax.Array]
    ties: dict[str, TieSlots]
    past: dict[str, TieSlots]
    issued: jax.Array


class Inputs(NamedTuple):
    """What a step is given besides the world: the replicate's stream, its parameters now, and each layer's dynamics.

    Without movers, as in a model's first trace, every layer stays without ties.
    """

    stream: Stream
    params: Mapping[str, Any]
    movers: Mapping[str, Mover]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Infections:
    """What one transmission process did in this step. Arrays have an element for each person.

    Attributes:
        disease, target: what the infected got, and the state that they entered.
        origin: the disease that their infectors had.
        infected: the mask.
        details: as far as the run needs them: the infector's slot, the layer, and the columns of the histories.
    """

    disease: str = field(metadata=STATIC)
    target: str = field(metadata=STATIC)
    origin: str = field(metadata=STATIC)
    infected: jax.Array
    details: dict[str, jax.Array]


class TieRows(NamedTuple):
    """The ties that values and draws are for: which are there, their ends, and the steps since they were present."""

    valid: jax.Array
    a: jax.Array
    b: jax.Array
    absent: Integers = 0
