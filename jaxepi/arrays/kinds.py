"""Names for the kinds of value that compiled code takes. Each may be one for all, or an array with one for each."""

from typing import Any, TypeAlias

import jax
import numpy as np

Numbers: TypeAlias = jax.Array | np.ndarray | float
Integers: TypeAlias = jax.Array | np.ndarray | int
Truths: TypeAlias = jax.Array | np.ndarray | bool

Level: TypeAlias = str | float
"""A value of a categorical attribute."""

PyTree: TypeAlias = Any
"""Arrays in nested tuples, lists and mappings, as JAX's transformations take them."""
