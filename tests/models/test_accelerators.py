import re
import types

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.arrays.devices import tracing_for
from jaxepi.arrays.random import Stream
from jaxepi.compiling.program import INIT, STEP
from jaxepi.engine.request import Request
from jaxepi.runs.runner import Runner


@pytest.mark.parametrize("key", [INIT, STEP])
@pytest.mark.parametrize(
    "name", ["rsv", *(pytest.param(name, marks=pytest.mark.long) for name in ("si_vital", "covid"))]
)
def test_reference_models_lower_for_cuda_without_callbacks_or_float64(name, key):
    model = getattr(je.models, name)(refine=False)
    engine = Runner(model, Request(1, model.steps, histories=("transmissions",))).engine
    params = {key: np.full((8, *np.shape(value)), value, np.float32) for key, value in model.parameters.items()}
    leaves, structure = jax.tree.flatten(engine.arguments(Stream.of_replicates(1, range(8)), params, jax.devices()[0]))
    function = engine.function(key, engine.program.capacities)

    def flat(*leaves):
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    shapes = [jax.ShapeDtypeStruct((8, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
    with tracing_for(types.SimpleNamespace(platform="gpu"), 1):
        module = jax.export.export(jax.jit(jax.vmap(flat)), platforms=["cuda"])(*shapes).mlir_module()
    assert "stablehlo.scatter" in module and "optimization_barrier" not in module
    assert not re.search(r"custom_call|stablehlo\.(in|out)feed|stablehlo\.(send|recv)", module)
    assert not re.search(r"[<x]f64>", module)
