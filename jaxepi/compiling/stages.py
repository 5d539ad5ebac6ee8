"""A function of one replicate, traced once and cut into stages, each with a digest of its own.

Code inside `Faults.stage` is a stage, and so is each stretch of code between. An edited model can then reuse the
stages that did not change.

In a batch, every array has a leading axis, whose length is its *width*: the batch's if each run has its own, and 1 if
all share it. Where a replicate's scenarios run together, an array that only those share has a row for each replicate.
"""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxepi.arrays.faults import STAGE
from jaxepi.arrays.kinds import PyTree
from jaxepi.compiling import executables
from jaxepi.compiling.digests import calls_python, digest, identity
from jaxepi.jax_internals import ClosedJaxpr, Executable, Jaxpr, JaxprEqn, Var, jaxpr_as_fun, part_of, scopes_of

# Larger constants are passed as arguments, which keeps them out of compiled code and its digest.
_MOST_EMBEDDED = 64


@dataclass(frozen=True)
class Stage:
    """Consecutive equations of a traced function.

    Attributes:
        label: what it does, for messages.
        traced: the equations, as a closed jaxpr.
        inputs, outputs: the positions of its arguments and results among the function's values.
    """

    label: str
    traced: ClosedJaxpr
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @cached_property
    def digest(self) -> str | None:
        """A digest of the code, or None if its compiled form cannot be reused."""
        plain = all(isinstance(each.dtype, np.dtype) for each in (*self.traced.in_avals, *self.traced.out_avals))
        return digest(self.traced) if plain and not calls_python(self.traced.jaxpr) else None

    def batched(self, widths: Sequence[int]) -> Callable[..., list[jax.Array]]:
        """The stage as a function of a batch, given the width of each of the function's values."""
        taken, given = ([widths[place] for place in each] for each in (self.inputs, self.outputs))
        levels, function = sorted({1, *taken}), jaxpr_as_fun(self.traced)
        lengths = [wider // width for width, wider in itertools.pairwise(levels)]
        for level in levels[:0:-1]:
            axes = ([0 if width >= level else None for width in each] for each in (taken, given))
            function = jax.vmap(function, tuple(next(axes)), next(axes))

        def run(*arguments: jax.Array) -> list[jax.Array]:
            results = function(*(x.reshape((*lengths[: levels.index(len(x))], *x.shape[1:])) for x in arguments))
            return [x.reshape(width, *x.shape[levels.index(width) :]) for x, width in zip(results, given, strict=True)]

        return run

    def compiled(self, widths: Sequence[int], device: jax.Device) -> Future[Executable]:
        """Start compiling `batched` for a device."""
        shapes = [
            jax.ShapeDtypeStruct((widths[place], *each.shape), each.dtype)
            for place, each in zip(self.inputs, self.traced.in_avals, strict=True)
        ]
        return executables.executable(self.code(widths), self.batched(widths), shapes, device)

    def code(self, widths: Sequence[int]) -> str | None:
        """A digest of the stage in a batch."""
        return self.digest and digest(self.digest, [widths[place] for place in self.inputs])


class Staged:
    """A function, traced on a batch of arguments. Its values are numbered: arguments, constants, and then the rest.

    Attributes:
        stages: in the order in which they run.
        constants: the values that follow the arguments, each with a leading axis of 1.
        size: the number of values.
        results: the function's result, with the number of a value in place of each array.
        shapes: the shape and type of each value, for one replicate.
    """

    def __init__(self, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), arguments)
        closed, result = jax.make_jaxpr(function, return_shape=True)(*one)
        jaxpr: Any = closed.jaxpr
        # NumPy constants are copied, since their owner may change them.
        constants = {
            variable: value if isinstance(value, jax.Array) else np.array(value, variable.aval.dtype)
            for variable, value in zip(jaxpr.constvars, closed.consts, strict=True)
        }
        returned = {id(atom): atom for atom in jaxpr.outvars}
        passed = {
            id(x): (x, value) for x, value in constants.items() if value.size > _MOST_EMBEDDED or id(x) in returned
        }
        passed |= {key: (x, np.array(x.val, x.aval.dtype)) for key, x in returned.items() if hasattr(x, "val")}
        atoms = [*jaxpr.invars, *(atom for atom, _ in passed.values())]
        places = {id(atom): place for place, atom in enumerate(atoms)}

        self._equations = _live(jaxpr)
        groups = [(label, list(group)) for label, group in itertools.groupby(self._equations, _stage_of)]
        reads = [[x for each in group for x in each.invars if isinstance(x, Var)] for _, group in groups]
        self.stages = []
        for number, (label, group) in enumerate(groups):
            later = {*returned, *(id(x) for read in reads[number + 1 :] for x in read)}
            inputs = [x for x in dict.fromkeys(reads[number]) if id(x) in places]
            embedded = [x for x in dict.fromkeys(reads[number]) if x in constants and id(x) not in places]
            outputs = [x for each in group for x in each.outvars if id(x) in later]
            places |= {id(x): place for place, x in enumerate(outputs, len(atoms))}
            atoms += outputs
            traced = part_of(jaxpr, group, {x: constants[x] for x in embedded}, inputs, outputs)
            ends = (tuple(places[id(x)] for x in each) for each in (inputs, outputs))
            self.stages.append(Stage(label.split(" ", 2)[-1], traced, *ends))
        self.constants = [value[None] for _, value in passed.values()]
        self.size, self.shapes, self._atoms = len(atoms), [atom.aval for atom in atoms], atoms
        self.results = jax.tree.unflatten(jax.tree.structure(result), [places[id(x)] for x in jaxpr.outvars])

    @cached_property
    def identity(self) -> str:
        """A digest of all that the function computes, and of the names in its result."""
        stages = [(identity(x.traced.jaxpr), x.traced.consts, x.inputs, x.outputs) for x in self.stages]
        return digest(stages, self.constants, str(jax.tree.structure(self.results)), jax.tree.leaves(self.results))

    def widths(self, arguments: Sequence[int]) -> list[int]:
        """The width of each value, given those of the arguments."""
        found = {id(atom): width for atom, width in zip(self._atoms, arguments, strict=False)}
        for equation in self._equations:
            width = max((found.get(id(x), 1) for x in equation.invars), default=1)
            found |= dict.fromkeys(map(id, equation.outvars), width)
        return [found.get(id(atom), 1) for atom in self._atoms]


def _live(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations that a result or an effect depends on."""
    needed, live = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            live.append(equation)
    return live[::-1]


def _stage_of(equation: JaxprEqn) -> str:
    return next((name for name in scopes_of(equation) if name.startswith(STAGE)), "")
