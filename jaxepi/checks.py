"""Checks of what users pass in, worded alike everywhere."""

import difflib
import functools
import importlib
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable
from types import ModuleType
from typing import ParamSpec, TypeVar

_MOST_LISTED = 30
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_EPIMODEL_NAMES = {"nsims": "replicates", "nsteps": "steps", "verbose": "progress"}


def listing(names: Iterable[object]) -> str:
    """Names for a message, quoted and comma-separated."""
    shown = [repr(name) for name in names]
    if len(shown) > _MOST_LISTED:
        shown[_MOST_LISTED:] = [f"and {len(shown) - _MOST_LISTED} more"]
    return ", ".join(shown)


def unknown(kind: str, name: object, valid: Collection[object]) -> str:
    """The message for a name that is not among the valid ones, with the nearest of them."""
    if not valid:
        return f"Unknown {kind} {name!r}: there are none."
    by_text = {str(choice).lower(): choice for choice in valid}
    typed = str(name).lower()
    nearest = [text for text in by_text if text.startswith(f"{typed}_")] or difflib.get_close_matches(typed, by_text)
    hint = f" Did you mean {by_text[nearest[0]]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from {listing(valid)}."


def require_known(kind: str, name: object, valid: Collection[object]) -> None:
    """Refuse a name that is not among the valid ones."""
    if name not in list(valid):
        raise ValueError(unknown(kind, name, valid))


def whole_number(name: str, value: object, low: int = 0, high: int = 2**31 - 1) -> int:
    """`value` as an int, if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    number = float(value)
    if not (math.isfinite(number) and number.is_integer() and low <= number <= high):
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, not {value}.")
    return int(value)  # type: ignore[call-overload]


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """`value` as a float, if it is a finite number above 0."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (number == 0 and or_zero) and (isinstance(value, bool) or not 0 < number < math.inf):
        raise ValueError(f"{name} must be a positive number{' or 0' * or_zero}, not {value!r}.")
    return number


def seed(value: object) -> int:
    """A seed. Every call takes the same range, so that one seed can serve a whole study."""
    return whole_number("seed", value, high=2**63 - 1)


def optional(package: str, use: str, extra: str | None = None) -> ModuleType:
    """Import an optional dependency, or raise an error that says which extra to install."""
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError as error:
        raise ImportError(
            f'{use} needs {package}. Install it with: pip install "jaxepi[{extra or package}]"'
        ) from error


def names(value: str | Iterable[str] | None) -> tuple[str, ...]:
    """One name, several or none, as a tuple."""
    if value is None:
        return ()
    return (value,) if isinstance(value, str) else tuple(value)


def levels(what: str, given: str | Iterable[str]) -> tuple[str, ...]:
    """`given` as a tuple of names, refused unless there is at least one and they all differ."""
    found = names(given)
    if not found or not all(isinstance(level, str) and level for level in found) or len(set(found)) < len(found):
        raise ValueError(f"{what} must be a list of different names, not {list(found)!r}.")
    return found


def naming_nearest_option(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a function whose first argument is a model, so that a mistyped option names the nearest valid one."""
    valid = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        for name in options.keys() - set(valid):
            if name in getattr(args[0] if args else options.get("model"), "parameters", ()):
                raise TypeError(f"{name} is a parameter of the model: write params={{{name!r}: ...}}.")
            if name in _EPIMODEL_NAMES:
                raise TypeError(f"Unknown option {name!r}. Did you mean {_EPIMODEL_NAMES[name]!r}?")
            raise TypeError(unknown("option", name, valid[1:]))
        return function(*args, **options)

    return checked
