"""Every public function, and every class that users construct, has an example in its docstring, and it runs."""

import doctest
import inspect

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests import public_api


def examples(name):
    """Those in a name's docstring, and in those of its methods."""
    texts = [inspect.getdoc(public_api.find(name)), *(text for _, text in public_api.members(name))]
    namespace = {"je": je, "np": np, "pd": pd, "jnp": jnp}
    return doctest.DocTestParser().get_doctest("\n\n".join(texts), namespace, name, None, 0)


@pytest.mark.parametrize("name", [name for name in public_api.names() if name not in public_api.RETURNED])
def test_a_public_call_has_an_example(name):
    assert examples(name).examples


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.optimised if name == "models.covid" else ())
        for name in public_api.names()
        if examples(name).examples
    ],
)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(examples(name))
    plt.close("all")
    assert result.attempted and not result.failed
