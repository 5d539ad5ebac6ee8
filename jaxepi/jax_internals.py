"""Every use of JAX's insides: its traced programs, and its compiled code. A test holds the other modules to that.

Saving, loading and running compiled code fall back on JAX's public calls, which costs only time.
"""

import contextlib
import importlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jaxlib
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, get_opaque_trace_state, jaxpr_as_fun

__all__ = ["ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "Var", "get_opaque_trace_state", "jaxpr_as_fun"]

VERSIONS = {"jax": jax.__version__, "jaxlib": jaxlib.__version__}

INLINE: Any = getattr(getattr(jax, "Inline", None), "JAX_EARLY", True)
"""The `inline` with which `jax.jit` puts a function's equations among its caller's."""


def part_of(
    whole: Jaxpr,
    chosen: Sequence[JaxprEqn],
    constants: Mapping[Var, object],
    inputs: Sequence[Var],
    outputs: Sequence[Var | Literal],
) -> ClosedJaxpr:
    """Some of a program's equations, as a program of their own."""
    effects, about = frozenset(x for each in chosen for x in each.effects), whole.debug_info.with_unknown_names()
    return ClosedJaxpr(Jaxpr(list(constants), inputs, outputs, chosen, effects, about), list(constants.values()))


def type_of(value: Var | Literal) -> Any:
    """A traced value's `shape`, `size` and `dtype`."""
    return value.aval


def inner_jaxprs(equation: JaxprEqn) -> list[Jaxpr]:
    """The programs that an equation calls."""
    values = [each for value in equation.params.values() for each in (value if isinstance(value, tuple) else [value])]
    return [x.jaxpr if isinstance(x, ClosedJaxpr) else x for x in values if isinstance(x, Jaxpr | ClosedJaxpr)]


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations of a program, and of each that it calls."""
    waiting, seen = [jaxpr], {id(jaxpr)}
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            waiting += (inner := [each for each in inner_jaxprs(equation) if id(each) not in seen])
            seen.update(map(id, inner))


def scopes_of(equation: JaxprEqn) -> list[str]:
    """The names of the `jax.named_scope`s and of the transformations in which an equation was traced."""
    return [scope.name for scope in equation.source_info.name_stack.stack]


def origin_of(traced: Jaxpr | JaxprEqn) -> str:
    """Text that has the file of a program's function, or that of the line outside JAX which made an equation."""
    if isinstance(traced, JaxprEqn):
        return source_info_util.summarize(traced.source_info)
    return str(traced.debug_info.func_src_info)


def settings() -> Mapping[str, Any]:
    """JAX's configuration, by name."""
    return jax.config.values


def sharding_on(device: jax.Device) -> jax.sharding.Sharding:
    """The sharding of an array on one device."""
    return (getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding)(device)


def driver_of(device: jax.Device) -> str:
    """The version of a device's backend, if it tells."""
    return getattr(getattr(device, "client", None), "platform_version", "")


def can_store(device: jax.Device) -> bool:
    """Whether compiled code can be saved, loaded and run. If not, JAX's own cache serves, if the user has set one."""
    with contextlib.suppress(AttributeError, ImportError):
        runtime = importlib.import_module("jaxlib._jax")
        saving = device.client.serialize_executable, device.client.deserialize_executable
        running = runtime.LoadedExecutable.execute_sharded, runtime.ExecuteResults.disassemble_into_single_device_arrays
        return all(map(callable, (*saving, *running)))
    return False


class Executable:
    """XLA's compiled code, as a function from arrays on its device to a list of them."""

    def __init__(self, code: Any) -> None:
        self._code, self._is_public = code, isinstance(code, jax.stages.Compiled)

    @staticmethod
    def loaded(stored: bytes, device: jax.Device) -> "Executable | None":
        """What was `stored`, or None if XLA refuses it."""
        with contextlib.suppress(Exception):
            return Executable(device.client.deserialize_executable(stored, [device]))
        return None

    def stored(self, device: jax.Device) -> bytes | None:
        """The form in which newly compiled code is saved, or None if the backend has none."""
        with contextlib.suppress(Exception):
            return device.client.serialize_executable(self._code.runtime_executable())
        return None

    def __call__(self, *arguments: jax.Array) -> Sequence[jax.Array]:
        if self._is_public:
            return self._code(*arguments)
        return [x for (x,) in self._code.execute_sharded(arguments).disassemble_into_single_device_arrays()]

    @property
    def memory(self) -> int:
        """The bytes of a call, with its arguments and results; 0 if the backend does not tell."""
        with contextlib.suppress(Exception):
            sizes = self._code.memory_analysis() if self._is_public else self._code.get_compiled_memory_stats()
            return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
        return 0

    def text(self) -> str:
        """The code as XLA has optimised it."""
        return self._code.as_text() if self._is_public else self._code.hlo_modules()[0].to_string()
