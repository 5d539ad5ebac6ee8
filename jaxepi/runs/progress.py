"""The progress bar."""

import importlib.util
import sys
from typing import Any


def progress_bar(total: int, unit: str, *, show: bool | None = None, done: int = 0) -> Any:
    """A tqdm bar. Unless `show` says otherwise, it appears only in a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    notebook = hasattr(shell, "kernel")
    if show is None:
        show = notebook or (sys.stderr is not None and sys.stderr.isatty())
    home = "tqdm.notebook" if show and notebook and importlib.util.find_spec("ipywidgets") else "tqdm"
    return importlib.import_module(home).tqdm(
        total=total, initial=done, unit=f" {unit}", disable=not show, leave=False, dynamic_ncols=True
    )
