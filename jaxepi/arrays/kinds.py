"""Names for the kinds of value that the package passes round."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxepi.dates import Date

if TYPE_CHECKING:
    from scipy.stats import distributions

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
Distribution: TypeAlias = "distributions.rv_frozen"
"""A SciPy distribution with its arguments, such as `scipy.stats.beta(2, 8)`."""
PyTree: TypeAlias = Any
"""Arrays in nested tuples, lists and mappings, as JAX's transformations take them."""

STATIC = {"static": True}
"""The metadata of a dataclass's field that JAX takes as part of the tree's structure, and not as an array."""
