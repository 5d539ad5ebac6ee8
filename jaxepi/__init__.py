"""Epidemics on dynamic contact networks, in Python and JAX.

Fit a layer with `fit_network`, check it with `diagnose`, build a `Model` on it or take one from `models`, and run it
with `simulate`. The names in `__all__`, with those of `models` and `readers`, are the whole public interface.
"""

from jaxepi import api, models, readers
from jaxepi.api import *  # noqa: F403
from jaxepi.version import __version__

__all__ = ["__version__", "models", "readers"]
__all__ += api.__all__
