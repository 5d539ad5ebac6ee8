"""The user's summary of each replicate's series, traced once and computed on the CPU, if JAX has one."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxepi import checks, machine
from jaxepi.arrays.kinds import Numbers
from jaxepi.compiling.digests import digest, identity
from jaxepi.compiling.stages import Stage
from jaxepi.engine import tracing_errors
from jaxepi.engine.definition import RESERVED_OUTPUTS
from jaxepi.jax_internals import ClosedJaxpr, Executable
from jaxepi.network.formula.filters import respelled

Summarise: TypeAlias = Callable[[Mapping[str, jax.Array]], Mapping[str, Numbers]]
"""From one replicate's series to some numbers."""


class Summary:
    """A function of one replicate's series. It is given 64-bit numbers, since a product of counts can overflow 32.

    Attributes:
        names: those of the numbers that it gives.
        digest: a hash of what it computes.
    """

    def __init__(self, function: Summarise, types: Mapping[str, DTypeLike], times: range) -> None:
        self._types = {name: np.float64 if kind == np.float32 else np.int64 for name, kind in types.items()}

        def summarised(*series: jax.Array) -> list[jax.Array]:
            with tracing_errors.explained("summary"):
                found = function(_Outputs(zip(types, series, strict=True), time=jnp.arange(times.start, times.stop)))
                if not isinstance(found, Mapping) or not found or any(jnp.ndim(value) for value in found.values()):
                    raise TypeError(
                        'it must return a mapping of names to single numbers, as in {"peak": out["i_num"].max()}.'
                    )
                self.names = tuple(map(str, found))
                return [jnp.asarray(value) for value in found.values()]

        with jax.enable_x64(True):
            traced = jax.make_jaxpr(summarised)(*(np.zeros(len(times), kind) for kind in self._types.values()))
        if taken := [name for name in self.names if name in RESERVED_OUTPUTS]:
            raise ValueError(f"The summary's name {taken[0]!r} is taken by a column of the results. Choose another.")
        traced = ClosedJaxpr(traced.jaxpr, [np.array(each) for each in traced.consts])
        self._stage = Stage("the summary", traced, (0,) * len(types), (0,) * len(self.names))
        self.digest = digest(identity(traced.jaxpr), traced.consts)
        self._compiled: dict[int, Executable] = {}

    def __call__(self, series: Mapping[str, np.ndarray], width: int) -> dict[str, np.ndarray]:
        """(runs, 1) values, from (runs, times) series. They are padded to `width` runs, for which code is compiled."""
        device, runs = machine.cpu() or machine.devices()[0], len(next(iter(series.values())))
        with jax.enable_x64(True):
            if width not in self._compiled:
                self._compiled[width] = self._stage.compiled([width], device).result()
            rows = np.minimum(np.arange(width), runs - 1)
            arguments = jax.device_put([series[name][rows].astype(kind) for name, kind in self._types.items()], device)
            values = self._compiled[width](*arguments)
        return {name: np.asarray(each)[:runs, None] for name, each in zip(self.names, values, strict=True)}


class _Outputs(dict[str, jax.Array]):
    def __missing__(self, name: str) -> jax.Array:
        checks.require_known("output", name := respelled(name, self), self)
        return self[name]
