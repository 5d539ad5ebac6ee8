"""Opening whatever was saved."""

import importlib
from pathlib import Path
from typing import Any

from jaxepi import storage
from jaxepi.results import streamed
from jaxepi.results.design import Design
from jaxepi.results.results import Results

_CLASSES = {
    "results": ("jaxepi.results.results", "Results"),
    "checkpoint": ("jaxepi.results.checkpoint", "Checkpoint"),
    "layer": ("jaxepi.network.fitting.fitted", "FittedLayer"),
    "calibration": ("jaxepi.calibration", "Calibration"),
    "search": ("jaxepi.calibration.strategy", "Search"),
    "posterior": ("jaxepi.calibration", "Posterior"),
}


def load(path: storage.PathLike) -> Any:
    """Open saved results, a checkpoint, a fitted layer, a calibration or a posterior.

    Results that `simulate(out=...)` streamed stay on disk, and are read as they are needed. A folder that is damaged,
    unfinished or in a newer format is refused with a ValueError. Nothing in a folder is run as code.
    """
    folder = Path(path).expanduser()
    kind, manifest, tables = storage.read_folder(folder)
    if kind not in _CLASSES:
        raise ValueError(f"{folder} holds {kind!r}, which this version of jaxepi cannot open by itself.")
    if kind == "results" and "call" in manifest:
        with storage.reading(folder):
            design, keep = Design.restored(manifest, tables), manifest["keep"]
        return Results(design, streamed.opened(folder, design, keep))
    module, name = _CLASSES[kind]
    restore = getattr(importlib.import_module(module), name)._restore
    with storage.reading(folder):
        return restore(manifest, tables)
