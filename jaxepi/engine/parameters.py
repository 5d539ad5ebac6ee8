"""A model's parameters: their defaults, and the values that may replace them."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi import checks, dates, labelled, messages
from jaxepi.arrays.kinds import Level
from jaxepi.dates import Time

Changes = dict[str, dict[int, np.ndarray]]
"""By parameter, the value that it takes from each time on, in order of time. Time 1 stands for the start of a run."""


class DatedStep(int):
    """A step that was given as the date `day`, counted from the earliest start date.

    It keeps the day because a replicate that starts later reaches that date at an earlier step.
    """

    day: float


class DatedValue(np.ndarray):
    """Like `DatedStep`, for the value of a parameter that is a time."""

    day: float


def dated(step: Any, day: float | None) -> Any:
    """Tag a step, or a parameter's value, with the day that it stands for, unless that is None."""
    if day is not None:
        step = step.view(DatedValue) if isinstance(step, np.ndarray) else DatedStep(step)
        step.day = day
    return step


def day_of(step: object) -> float | None:
    """The day that a step or a parameter's value stands for, if it was given as a date."""
    return getattr(step, "day", None) if isinstance(step, DatedStep | DatedValue) else None


@dataclass(frozen=True)
class Parameter:
    """A parameter's default, with the range or the `levels` outside which a value is refused before a run.

    It is often not needed. A parameter that a process uses directly as a probability or a rate gets its range from
    that use. A plain list of words declares a parameter that is one of them, by default the first.

    Examples:
        >>> model = je.models.si_vital(size=100).replace(parameters={"act_rate": je.Parameter(1, low=0, high=7)})
        >>> je.simulate(model, params={"act_rate": 10})
        Traceback (most recent call last):
        ValueError: In params: Parameter 'act_rate' must be from 0 to 7, not 10...
    """

    default: Any
    _: KW_ONLY
    low: float = -math.inf
    high: float = math.inf
    levels: Sequence[str] | None = None


def probability(default: ArrayLike) -> Parameter:
    """A parameter from 0 to 1.

    Examples:
        >>> je.probability(0.3) == je.Parameter(0.3, low=0, high=1)
        True
    """
    return Parameter(default, low=0, high=1)


@dataclass(frozen=True)
class Declared(Parameter):
    """A parameter of a model. If its default was a Series, it has the `labels` of its values."""

    labels: tuple[Level, ...] = ()


def matched(name: str, value: Any, declared: Declared, levels: tuple[Level, ...] | None) -> Any:
    """Put a Series in the order of the parameter's labels, or else of `levels`. Other values are returned unchanged."""
    names = declared.labels or levels
    if isinstance(value, pd.Series) and (declared.labels or labelled.has_labels(value)) and names:
        return labelled.in_order(value, names, "label", f"value of {name}")
    labelled.require_unlabelled(value, f"The value of parameter {name!r}")
    return value


def is_words(given: object) -> bool:
    """Whether a parameter is declared as a list of words."""
    return isinstance(given, list | tuple) and bool(given) and all(isinstance(each, str) for each in given)


def declared(name: str, given: Any) -> Declared:
    """A parameter as a model was given it, with its default as an array."""
    if is_words(given):
        given = Parameter(given[0], levels=given)
    given = given if isinstance(given, Parameter) else Parameter(given)
    if given.levels is None:
        if isinstance(given.default, str):
            raise TypeError(f"Parameter {name!r} is a word, so list all that it may be: [{given.default!r}, ...].")
        default, labels = given.default, getattr(given, "labels", ())
        if labelled.has_labels(default):
            labels = tuple(labelled.as_mapping(default, f"Parameter {name!r}"))
        elif isinstance(default, pd.DataFrame):
            labelled.require_unlabelled(default, f"Parameter {name!r}")
        return Declared(as_array(name, default), labels, low=given.low, high=given.high)
    levels = checks.levels(f"The levels of parameter {name!r}", given.levels)
    return Declared(word(name, given.default, levels), levels=levels)


def word(name: str, value: object, levels: Sequence[str]) -> np.ndarray:
    """The value of a parameter that is one of several words."""
    value = value.item() if isinstance(value, np.ndarray | np.generic) and not value.ndim else value
    checks.require_known(f"value of parameter {name!r}:", value if isinstance(value, str) else repr(value), levels)
    return np.array(value)


def as_array(name: str, value: object) -> np.ndarray:
    """A parameter's value as booleans or float64."""
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"Parameter {name!r} must be a number, True or False, or an array of them, not {value!r}.")
    return array if array.dtype == bool else array.astype(np.float64)


def checked(name: str, value: object, default: np.ndarray, low: float, high: float, use: str | None) -> np.ndarray:
    """A value for a parameter, with the shape and type of its default. `use` says what the model uses it as."""
    array = as_array(name, value)
    if array.shape != default.shape:
        wanted = f"an array of shape {default.shape}" if default.ndim else "a single number"
        raise ValueError(f"Parameter {name!r} must be {wanted}, but has shape {array.shape}.")
    if default.dtype == bool:
        if not np.isin(array, (0, 1)).all():
            raise ValueError(f"Parameter {name!r} must be True or False, not {value!r}.")
        return array.astype(bool)
    wrong = ~((array >= low) & (array <= high))
    if wrong.any():
        span = f"from {low:g} to {high:g}" if math.isfinite(high) else f"at least {low:g}"
        span = span if math.isfinite(low) or math.isfinite(high) else "a number"
        reason = f" It is {use}." if use else ""
        raise ValueError(f"Parameter {name!r} must be {span}, not {array[wrong].flat[0]:g}.{reason}")
    return array.astype(np.float64)


def changes(
    checked: Callable[[str, object], np.ndarray], spec: object, where: str, calendar: dates.Calendar | None
) -> Changes:
    """One scenario, from a mapping of parameters to values or to `{time: value}`.

    Args:
        checked: checks a parameter's name and value, and returns the value as an array.
        spec: the mapping.
        where: what the mapping is, for messages.
        calendar: for times, and values, that are given as dates.
    """

    def step_of(date: object) -> tuple[int, float]:
        if calendar is None:
            raise ValueError(f"{date!r} is a date, so give the model or the run a start_date.")
        return int(calendar.step_of(day := dates.day_of(date, "it"))), day

    def time_of(name: str, at: Time) -> int:
        step, day = step_of(at) if dates.is_date(at) else (checks.whole_number(f"A time of {name}", at), None)
        return dated(max(step, 1), day)

    def value_of(name: str, value: object) -> np.ndarray:
        value, day = step_of(value) if dates.looks_like_date(value) else (value, None)
        return dated(checked(name, value), day)

    def by_step(name: str, timed: Mapping[Any, object]) -> dict[int, np.ndarray]:
        values: dict[int, np.ndarray] = {}
        steps = [(time_of(name, at), at) for at in timed]
        steps.sort(key=lambda each: (each[0], day_of(each[0]) or 0))
        for (step, at), (following, later) in itertools.zip_longest(steps, steps[1:], fillvalue=(0, None)):
            if step != following:
                values[step] = value_of(name, timed[at])
                continue
            both = f"{name} changes at {at} and at {later}, which are both in step {step}"
            # Where replicates start on different dates, the earlier value could be in force for some of them.
            one_start = calendar is not None and not calendar.staggered
            if not (dates.is_date(at) and dates.is_date(later) and (one_start or step == 1)):
                raise ValueError(f"{both}. Give one value for each step (0 and 1 are the same).")
            if dates.day_of(at, "it") == dates.day_of(later, "it"):
                raise ValueError(f"{name} has two values for {at}. Keep one.")
            messages.warn(f"In {where}: {both}. That step takes the later value.")
        if not values:
            raise ValueError(f"{name} needs one value for each step at which it changes.")
        return values

    if not isinstance(spec := labelled.as_mapping(spec, where), Mapping):
        raise TypeError(f"In {where}: expected a mapping of parameters to values, which may be empty, not {spec!r}.")
    result = {}
    try:
        for name, value in spec.items():
            if not isinstance(name, str):
                raise TypeError(f"{name!r} is not a parameter. For a change at a step, write {{name: {{50: value}}}}.")
            result[name] = by_step(name, value if isinstance(value, Mapping) else {1: value})
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"In {where}: {error}") from None
    return result


def on_device(values: np.ndarray, parameter: Parameter) -> np.ndarray:
    """Values as compiled code takes them. Whole numbers are floats too, so that 1 can become 1.5 without compiling."""
    if parameter.levels is not None:
        return np.asarray(np.equal.outer(values, parameter.levels).argmax(-1), np.int32)
    return np.asarray(values, bool if parameter.default.dtype == bool else np.float32)
