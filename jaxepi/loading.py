"""Opening whatever was saved."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxepi import machine, storage
from jaxepi.calibration.fits.posterior import restored_fit
from jaxepi.calibration.search.strategy import Search
from jaxepi.network.fitting.fitted import restored_layer
from jaxepi.results import streamed
from jaxepi.results.checkpoint import restored_checkpoint
from jaxepi.results.design import Design
from jaxepi.results.drift import drift_table
from jaxepi.results.results import Results, restored_results
from jaxepi.storage import Manifest, Tables

_READERS: dict[str, Callable[[Manifest, Tables], object]] = {
    "results": restored_results,
    "checkpoint": restored_checkpoint,
    "layer": restored_layer,
    "calibration": restored_fit,
    "search": Search.restored,
    "posterior": restored_fit,
}


@machine.own_settings(on_cpu=True)
def load(path: storage.PathLike) -> Any:
    """Open saved results, a checkpoint, a fitted layer, a calibration or a posterior.

    Results that `simulate(out=...)` streamed stay on disk, and are read as they are needed. A folder that is damaged,
    unfinished or in a newer format is refused with a ValueError. Nothing in a folder is run as code.

    Examples:
        >>> je.fit_network(je.Population(size=100), "edges", targets=[40], duration=20).save("partners")
        >>> je.load("partners").targets.to_dict()
        {'edges': 40.0}
    """
    folder = Path(path).expanduser()
    kind, manifest, tables = storage.read_folder(folder)
    if kind == "sampling":
        raise ValueError(
            f"{folder} is the checkpoint of a posterior. To go on with it, give it to posterior as checkpoint=."
        )
    if kind not in _READERS:
        raise ValueError(f"{folder} holds {kind!r}, which this version of jaxepi cannot open by itself.")
    if kind == "results" and "call" in manifest:
        with storage.reading(folder):
            design, keep = Design.restored(manifest, tables), manifest["keep"]
        return Results(
            design, streamed.opened(folder, design, keep), drift_table(design.plan, streamed.checks_in(folder))
        )
    with storage.reading(folder):
        return _READERS[kind](manifest, tables)
