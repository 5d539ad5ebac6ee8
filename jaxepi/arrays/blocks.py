"""Named scalars, stacked by type. Each array that a loop writes costs a compiled kernel, so loops write few."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

Blocks = dict[tuple[str, ...], Any]
"""For each tuple of names, an array whose last axis runs over them."""


def stacked(values: Mapping[str, Any]) -> Blocks:
    """One block for each type among the values."""
    names: dict[Any, list[str]] = {}
    for name, value in values.items():
        names.setdefault(jnp.result_type(value), []).append(name)
    return {tuple(alike): jnp.stack([values[name] for name in alike]) for alike in names.values()}


def split(blocks: Blocks) -> dict[str, Any]:
    """Each name's part of its block, on the device or on the host."""
    return {name: block[..., place] for names, block in blocks.items() for place, name in enumerate(names)}
