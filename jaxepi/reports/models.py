"""The model that a name or a file stands for, and the report that goes with it."""

import functools
import importlib.util
import inspect
import runpy
import sys
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jaxepi as je
from jaxepi import checks, machine
from jaxepi.reports import covid, generic, rsv, si_vital
from jaxepi.reports.study import Study

Writer = Callable[[Study], None]

_REPORTS: dict[str, Writer] = {"rsv": rsv.write, "si_vital": si_vital.write, "covid": covid.write}
_FLAGS = {"size": "--size", "refine": "--no-refine"}
_BYTES_A_PERSON = 200
"""Less than any run takes, but enough to refuse an absurd size before the fit exhausts the machine."""

_MEAN_DEGREE, _DURATION, _STEPS = 2, 20, 200
_BASIC = {
    "si": {"inf_prob": 0.05},
    "sis": {"inf_prob": 0.1, "rec_rate": 0.05},
    "sir": {"inf_prob": 0.2, "rec_rate": 0.05},
}
_WORDS = {
    "s_num": "susceptible",
    "i_num": "infectious",
    "r_num": "recovered",
    "si_flow": "infections",
    "is_flow": "recoveries",
    "ir_flow": "recoveries",
}


def built_in(name: str, options: Mapping[str, Any]) -> tuple[je.Model, Writer]:
    """A ready-made model. `options` may hold `size` and `refine`."""
    size = options.get("size", 0)
    machine.require_memory(size * _BYTES_A_PERSON, f"A model of {size:,} people", "Give a smaller --size.")
    if name in _REPORTS:
        return getattr(je.models, name)(**options), _REPORTS[name]
    model = _basic(name, **options)
    defaults = ", ".join(f"{parameter} {value:g}" for parameter, value in model.parameters.items())
    about = (
        f"The network is one layer, with the formula `edges`: random mixing, with a mean degree of {_MEAN_DEGREE} "
        f"and ties that last {_DURATION} steps on average. Defaults: {defaults}."
    )
    return model, functools.partial(generic.write, about=about, words=_WORDS)


def from_file(path: Path, options: Mapping[str, int]) -> tuple[je.Model, Writer]:
    """The model that a Python file or package defines."""
    found = names_in(path)
    named, build = found.get("model"), found.get("build")
    models = {name: value for name, value in found.items() if isinstance(value, je.Model)}
    fixed = named if isinstance(named, je.Model) else None
    if fixed is None and not callable(build):
        build = named
        if len(set(models.values())) == 1:
            fixed = next(iter(models.values()))
    if fixed is not None and not options:
        return fixed, generic.write
    if callable(build):
        return _built(path, build, options), generic.write
    if fixed is not None:
        option = next(iter(options))
        raise ValueError(f"{_FLAGS[option]} needs {path} to have a function build({option}=...) that makes the model.")
    problem = f"has several models ({checks.listing(models)})" if models else "defines no model"
    raise ValueError(f"{path} {problem}. It needs a jaxepi.Model called `model`, or a function `build` that makes one.")


def names_in(path: Path) -> dict[str, Any]:
    """What a Python file or package defines. As when Python runs a file, it can import its neighbours."""
    path = path.resolve()
    sys.path.insert(0, str(path.parent))
    if path.is_file():
        return runpy.run_path(str(path), run_name="jaxepi_model")
    # A name of its own keeps the package apart from any that is installed.
    spec: Any = importlib.util.spec_from_file_location(f"jaxepi_model_{uuid.uuid4().hex}", path / "__init__.py")
    sys.modules[spec.name] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return vars(package)


def _built(path: Path, build: Callable[..., object], options: Mapping[str, int]) -> je.Model:
    signature, where = inspect.signature(build), f"{getattr(build, '__name__', 'build')}() in {path}"
    for option, value in options.items():
        try:
            signature.bind_partial(**{option: value})
        except TypeError:
            raise ValueError(f"{_FLAGS[option]} needs {where} to take an argument `{option}`.") from None
    try:
        signature.bind(**options)
    except TypeError as error:
        hint = "Give --size, or give it a default." if "'size'" in str(error) else "Give it a default."
        raise ValueError(f"{where} is {error}. {hint}") from None
    model = build(**options)
    if not isinstance(model, je.Model):
        raise TypeError(f"{where} must return a jaxepi.Model, not {type(model).__name__}.")
    return model


def _basic(name: str, *, size: int = 1000, refine: bool = True) -> je.Model:
    edges = size * _MEAN_DEGREE / 2
    layer = je.fit_network(je.Population(size=size), "edges", targets=[edges], duration=_DURATION, refine=refine)
    return getattr(je.models, name)(layer, infected=max(1, round(size / 100)), **_BASIC[name]).replace(steps=_STEPS)
