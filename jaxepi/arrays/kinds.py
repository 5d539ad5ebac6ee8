"""Names for the kinds of value that the package passes round."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxepi.dates import Date

Array: TypeAlias = jax.Array | np.ndarray
"""For code that serves both the host and compiled code."""
Numbers: TypeAlias = Array | float
"""One for all, or an array with one for each. So are `Integers` and `Truths`."""
Integers: TypeAlias = Array | int
Truths: TypeAlias = Array | bool
Level: TypeAlias = str | float
"""A value of a categorical attribute."""
Params: TypeAlias = Mapping[str, ArrayLike | Date]
"""Values of parameters by name, as a user gives them."""
PyTree: TypeAlias = Any
"""Arrays in nested tuples, lists and mappings, as JAX's transformations take them."""
