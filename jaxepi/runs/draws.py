"""One set of parameter values for each replicate, from a table or from distributions."""

import hashlib
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxepi import checks, machine, messages
from jaxepi.arrays.kinds import Distribution
from jaxepi.engine.blueprint import Blueprint
from jaxepi.runs.scenarios import parameter_columns

Draws: TypeAlias = pd.DataFrame | Mapping[str, Distribution]

_WEIGHT = "weight"


def drawn(model: Blueprint, draws: Draws, replicates: int, seed: int) -> dict[str, np.ndarray]:
    """By parameter, (replicates, *its shape) values. A replicate's values do not depend on how many there are."""
    if not isinstance(draws, pd.DataFrame | Mapping):
        raise TypeError(
            "draws must be a DataFrame with one column a parameter, or a mapping from parameters to scipy.stats "
            f"distributions, not {type(draws).__name__}."
        )
    numbers = sum(np.size(model.defaults.get(name, 0)) for name in draws)
    machine.require_memory(
        24 * numbers * replicates, "The draws", "Run fewer replicates at a time, with different seeds."
    )
    if isinstance(draws, pd.DataFrame):
        rows = _rows(draws, _WEIGHT in draws and _WEIGHT not in model.defaults, replicates, seed)
        columns = parameter_columns(draws, model.defaults, others=(_WEIGHT,), kind="draws column")
        values = {name: checked(model, name, _numbers(draws, name, its))[rows] for name, its in columns.items()}
    else:
        values = {name: checked(model, name, _sample(model, name, it, replicates, seed)) for name, it in draws.items()}
    if not values:
        raise ValueError("draws names no parameter. Leave it out to give every replicate the same parameters.")
    unread = values.keys() - model.trace.read
    if idle := sorted(name for name in unread if (values[name] != model.defaults[name]).any()):
        messages.say(f"no process or output reads {checks.listing(idle)}, so only `assign` can use the draws.")
    return values


def checked(model: Blueprint, name: str, values: np.ndarray) -> np.ndarray:
    """Check many values of a parameter, by checking only the least, the greatest and one that has a fraction."""
    if values.dtype.kind == "U":
        for word in np.unique(values):
            model.checked(name, word, unread=True)
        return values
    fractional = (values != np.round(values)).reshape(len(values), -1).any(axis=1)
    try:
        tried = values.min(0), values.max(0), values[fractional.argmax()]
        samples = [model.checked(name, it, unread=True) for it in tried]
    except (TypeError, ValueError) as error:
        raise ValueError(f"In draws: {error}") from None
    return values.astype(np.result_type(*samples))


def _rows(table: pd.DataFrame, weighted: bool, replicates: int, seed: int) -> np.ndarray:
    """The row that each replicate takes."""
    if not len(table):
        raise ValueError("draws has no rows.")
    if not weighted:
        if replicates < len(table):
            raise ValueError(
                f"draws has {len(table):,} rows, and {replicates:,} replicates would leave some unused. Give "
                f"replicates={len(table)}, or choose rows with draws.sample({replicates}, random_state=1)."
            )
        return np.arange(replicates) % len(table)
    weights = _numbers(table, _WEIGHT, [_WEIGHT]).astype(float)
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError("The weights in draws must be numbers from 0 up, and not all 0.")
    reached = np.cumsum(weights / weights.max())
    return np.searchsorted(reached / reached[-1], _uniforms(seed, _WEIGHT, (replicates,)), side="right")


def _numbers(table: pd.DataFrame, name: str, columns: list[str]) -> np.ndarray:
    try:
        values = np.array(table[name].tolist() if columns == [name] else table[columns].to_numpy().tolist())
    except ValueError:
        raise ValueError(f"In draws: the values of {name} differ in length.") from None
    if values.dtype.kind not in "biuf" and not all(isinstance(cell, str) for cell in table[columns[0]]):
        raise ValueError(f"In draws: {name} must hold numbers only, with none missing.")
    return values


def _sample(model: Blueprint, name: str, distribution: Distribution, replicates: int, seed: int) -> np.ndarray:
    checks.require_known("parameter", name, model.defaults)
    quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if quantile is None:
        raise TypeError(
            f"In draws: {name} needs a scipy.stats distribution of one variable, such as scipy.stats.beta(2, 8), not "
            f"{type(distribution).__name__}. Give values of your own as a DataFrame."
        )
    return np.asarray(quantile(_uniforms(seed, name, (replicates, *np.shape(model.defaults[name])))))


def _uniforms(seed: int, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Uniforms strictly between 0 and 1. NumPy promises the same raw bits in every version, but not the same floats."""
    bits = np.random.PCG64([seed, int.from_bytes(hashlib.sha256(name.encode()).digest())]).random_raw(shape)
    return ((bits >> np.uint64(12)) + 0.5) / 2**52
