"""The state of every replicate at the end of a run, to continue from."""

import dataclasses
from collections.abc import Mapping

import pandas as pd

from jaxepi import checks, storage
from jaxepi.results.design import Design
from jaxepi.storage import Manifest


class Checkpoint:
    """People, ties and parameters as they stood at the end of a run. Pass it to `simulate(start=...)`.

    It comes from `simulate(..., checkpoint=True).checkpoint`, or from `load`.
    """

    def __init__(self, design: Design, state: Mapping[str, pd.DataFrame]) -> None:
        self._design = dataclasses.replace(
            design,
            summary=False,
            outputs=(),
            flows=(),
            from_flows=(),
            groups={},
            histories=(),
            people_at=(),
            counts=(),
            means=(),
            scaled_to=None,
        )
        self._state = state

    @property
    def time(self) -> int:
        """The last step that was run."""
        return self._design.last

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names of the scenarios."""
        return tuple(self._design.plan.scenarios)

    @property
    def replicates(self) -> int:
        """The number of replicates of each scenario."""
        return self._design.plan.replicates

    def save(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """Write a folder that `load` reads. With `overwrite`, it may replace something saved earlier."""
        manifest, tables = self._design.stored()
        tables |= {f"state_{name}": self._design.plan.labelled(table) for name, table in self._state.items()}
        storage.write_folder(path, "checkpoint", manifest, tables, overwrite=overwrite)

    def __repr__(self) -> str:
        return (
            f"Checkpoint of {self._design.model} at time {self.time:,}: "
            f"{self.replicates:,} replicate{'s' * (self.replicates > 1)} of {checks.listing(self.scenarios)}"
        )


def contents(checkpoint: Checkpoint) -> tuple[Design, Mapping[str, pd.DataFrame]]:
    """What was run up to a checkpoint, and its state's tables."""
    return checkpoint._design, checkpoint._state


def restored_checkpoint(manifest: Manifest, tables: Mapping[str, pd.DataFrame]) -> Checkpoint:
    """The checkpoint that was saved."""
    design = Design.restored(manifest, tables)
    return Checkpoint(design, {name: design.plan.numbered(tables[f"state_{name}"]) for name in design.state})
