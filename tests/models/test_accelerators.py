import re

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.engine.jobs import Jobs, Request
from jaxepi.engine.program import program_for


@pytest.mark.parametrize("name", ["rsv", "si_vital", "covid"])
def test_reference_models_lower_for_cuda_without_callbacks_or_float64(name):
    model = getattr(je.models, name)(refine=False)
    program = program_for(model, Request(1, model.steps, histories=("transmissions",)))
    params = {key: np.broadcast_to(value, (8, 1, *np.shape(value))) for key, value in model.parameters.items()}
    arguments = program.arguments(Jobs(1, np.arange(8), np.ones((8, 1), int), params), width=8)

    def flat(*arguments):
        return jax.tree.leaves(program.function()(*jax.tree.unflatten(structure, arguments)))

    leaves, structure = jax.tree.flatten(arguments)
    module = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in module
    assert not re.search(r"custom_call|stablehlo\.(in|out)feed|stablehlo\.(send|recv)", module)
    assert not re.search(r"[<x]f64>", module)
