"""Telling the user what a wait is for: progress bars, and notes on standard error."""

import contextlib
import importlib.util
import inspect
import io
import logging
import math
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import tqdm

Bar: TypeAlias = "tqdm.tqdm"

_NOT_THE_USER = ("jaxepi", "contextlib", "functools")
_SLOW_SECONDS, _SECONDS_BETWEEN_NOTES = 3.0, 20.0
_NOTE = "running: {percentage:.0f}% done after {elapsed}, with about {remaining} to go."
_BAR = "{l_bar}{bar}| {n:,.0f}/{total:,} runs [{elapsed}<{remaining}{postfix}]"


class _AboveBars(logging.Handler):
    """Writes notes through tqdm, so that they do not break up a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        if sys.stderr is not None:
            tqdm.write(f"jaxepi: {record.getMessage()}", file=sys.stderr)


class _Notes(io.TextIOBase):
    """A file for a progress bar, which makes a note of each update."""

    def write(self, text: str) -> int:
        if text.strip():
            say(text.strip())
        return len(text)


_LOGGER = logging.getLogger("jaxepi")
_LOGGER.addHandler(_AboveBars())
_LOGGER.setLevel(logging.INFO)
_LOGGER.propagate = False


def say(text: str) -> None:
    """Write a note, unless the user has raised the level of the logger "jaxepi"."""
    _LOGGER.info(text)


def warn(text: str) -> None:
    """Give a warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


@contextlib.contextmanager
def only_if_watched() -> Iterator[None]:
    """Write no notes in the block unless standard error is a terminal."""
    was, _LOGGER.disabled = _LOGGER.disabled, not (sys.stderr is not None and sys.stderr.isatty())
    try:
        yield
    finally:
        _LOGGER.disabled = was


@contextlib.contextmanager
def if_slow(text: Callable[[], str], done: str = "") -> Iterator[None]:
    """Write a note if the block is still running after a few seconds, and then `done` when it ends."""
    timer, began = threading.Timer(_SLOW_SECONDS, lambda: say(text())), time.monotonic()
    timer.daemon = True
    timer.start()
    try:
        yield
        if done and timer.finished.is_set():
            say(f"after {time.monotonic() - began:,.0f} s, {done}.")
    finally:
        timer.cancel()


@contextlib.contextmanager
def progress_share(label: str) -> Iterator[Callable[[float], object]]:
    """Yield a callback that takes the fraction of the work done. Its progress bar appears after a few seconds."""
    with progress_bar(1, desc=label, bar_format="{l_bar}{bar}| [{elapsed}]", delay=_SLOW_SECONDS) as bar:
        yield lambda share: bar.update(max(share - bar.n, 0))


def progress_bar(total: int, *, show: bool | None = None, done: int = 0, **options: object) -> Bar:
    """A tqdm bar that counts runs, and parts of runs.

    By default it appears in a terminal or a notebook. Elsewhere, as in a job's log, a long run writes a note at times.
    """
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    notebook = hasattr(shell, "kernel")
    if show is None and not (notebook or (sys.stderr is not None and sys.stderr.isatty())):
        pace = {"delay": _SECONDS_BETWEEN_NOTES, "mininterval": _SECONDS_BETWEEN_NOTES, "maxinterval": math.inf}
        options |= pace | {"file": _Notes(), "bar_format": _NOTE, "dynamic_ncols": False, "miniters": 0, "position": 0}
    show = show is None or show
    # tqdm.auto would warn in every notebook that lacks ipywidgets.
    home = "tqdm.notebook" if show and notebook and importlib.util.find_spec("ipywidgets") else "tqdm"
    options = {"bar_format": _BAR, "leave": False, "dynamic_ncols": True} | options
    return importlib.import_module(home).tqdm(total=total, initial=done, disable=not show, **options)
