"""Copies of users' functions that keep the values which their closures and globals have now."""

import copy
import dataclasses
import functools
import os
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

T = TypeVar("T")

_LIBRARIES = tuple({sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")})
_PACKAGE = str(Path(__file__).parent) + os.sep
_OF_EVERY_MODULE = ("__name__", "__package__", "__builtins__")
_MOST_ITEMS = 10_000
_MOST_ELEMENTS = 1_000_000


def frozen(value: T) -> T:
    """A copy of functions, containers, dataclasses and arrays, and of those that they refer to.

    Other objects, libraries' functions and very large containers are shared with the original.
    """
    return _copied(value, {})


def _copied(value: Any, done: dict[int, Any]) -> Any:
    if id(value) in done:
        return done[id(value)]
    # The original is registered first, so that a container which holds itself does not recurse for ever.
    done[id(value)] = result = value
    if isinstance(value, types.FunctionType):
        return _function(value, done)
    if type(value) is functools.partial:
        keywords = {name: _copied(each, done) for name, each in value.keywords.items()}
        result = functools.partial(_copied(value.func, done), *(_copied(each, done) for each in value.args), **keywords)
    elif type(value) in (list, tuple, set) and len(value) <= _MOST_ITEMS:
        result = type(value)(_copied(each, done) for each in value)
    elif type(value) is dict and len(value) <= _MOST_ITEMS:
        result = {key: _copied(each, done) for key, each in value.items()}
    elif isinstance(value, np.ndarray | pd.Series) and value.size <= _MOST_ELEMENTS:
        result = value.copy()
    elif dataclasses.is_dataclass(value) and not isinstance(value, type) and hasattr(value, "__dict__"):
        result = copy.copy(value)
        vars(result).update({name: _copied(each, done) for name, each in vars(value).items()})
    done[id(value)] = result
    return result


def _function(function: types.FunctionType, done: dict[int, Any]) -> types.FunctionType:
    code, names = function.__code__, function.__globals__
    is_ours = code.co_filename.startswith(_PACKAGE)
    if code.co_filename.startswith(_LIBRARIES) and not is_ours:
        return function
    cells = tuple(types.CellType() for _ in code.co_freevars)
    # The copy keeps only the globals that it reads, and so does not keep the rest of a notebook alive.
    read = [] if is_ours else [name for name in _names(code) if name in names]
    own = names if is_ours else {name: names[name] for name in _OF_EVERY_MODULE if name in names}
    result = done[id(function)] = types.FunctionType(code, own, function.__name__, None, cells)
    own.update({name: _copied(names[name], done) for name in read})
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        try:
            cell.cell_contents = _copied(original.cell_contents, done)
        except ValueError:  # The variable has no value yet.
            continue
    result.__defaults__ = _copied(function.__defaults__, done)
    result.__kwdefaults__ = _copied(function.__kwdefaults__, done)
    vars(result).update(vars(function))
    return result


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)
