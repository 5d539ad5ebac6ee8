"""Named scalars, stacked by type. Each array that a step returns costs a kernel and a buffer, so it returns few."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """An array whose last axis runs over `names`."""

    names: tuple[Any, ...] = field(metadata={"static": True})
    values: Any


def stacked(values: Mapping[Any, Any]) -> list[Block]:
    """One block for each type among the values."""
    names: dict[Any, list[Hashable]] = {}
    for name, value in values.items():
        names.setdefault(jnp.result_type(value), []).append(name)
    return [Block(tuple(alike), jnp.stack([values[name] for name in alike])) for alike in names.values()]


def split(blocks: Iterable[Block]) -> dict[Any, Any]:
    """Each name's part of its block, on the device or on the host."""
    return {name: block.values[..., place] for block in blocks for place, name in enumerate(block.names)}
