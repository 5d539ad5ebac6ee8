"""The folder that `simulate(out=...)` fills: its layout, and reading it a file at a time."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import storage
from jaxepi.engine.layer_checks import CHECKS
from jaxepi.results.design import Design
from jaxepi.results.replicates import Piece, Replicates
from jaxepi.results.tally import Tally

SERIES = "series"
STATISTICS = "statistics"
STAMP = "jaxepi_stamp"


def stamp_of(folder: Path) -> str:
    """A hash of all that a folder's results depend on. Its files carry it, so that none is taken for another call's."""
    manifest = storage.read_manifest(folder)
    with storage.reading(folder):
        versions = {name: manifest["versions"][name] for name in ("jaxepi", "jax")}
    return hashlib.sha256(
        json.dumps(manifest | {"versions": versions, "tables": None}, sort_keys=True).encode()
    ).hexdigest()


def part_file(folder: Path, table: str, runs: range) -> Path:
    """Where some runs' rows of a table are kept. Names sort in the order of the runs."""
    return folder / table / f"{runs.start:012d}-{runs.stop:012d}.parquet"


def parts(folder: Path, table: str) -> list[range]:
    """The runs of each file of a table, in order."""
    names = (re.fullmatch(r"(\d{12})-(\d{12})\.parquet", file.name) for file in sorted((folder / table).glob("*")))
    return [range(int(name[1]), int(name[2])) for name in names if name]


def finished(folder: Path, design: Design) -> list[range]:
    """The runs of each batch that has all its files."""
    others = [set(parts(folder, table)) for table in design.tables]
    return [runs for runs in parts(folder, SERIES) if all(runs in other for other in others)]


def missing(folder: Path, design: Design, done: Sequence[range]) -> list[range]:
    """The runs between and after those that are done."""
    starts, stops = [0, *(runs.stop for runs in done)], [*(runs.start for runs in done), design.plan.runs]
    with storage.reading(folder):
        if any(start > stop for start, stop in zip(starts, stops, strict=True)):
            raise ValueError("it holds some runs twice, or runs that were not asked for")
    return [range(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]


def snapshot_folder(folder: Path, done: int) -> Path:
    """Where the statistics of the first `done` runs are kept."""
    return folder / STATISTICS / f"{done:012d}"


def snapshots(folder: Path) -> list[int]:
    """How many runs each snapshot of the statistics covers, in rising order."""
    return sorted(int(it.name) for it in (folder / STATISTICS).glob("*") if re.fullmatch(r"\d{12}", it.name))


def latest_tally(folder: Path, design: Design) -> tuple[int, Tally]:
    """How many runs have been tallied, and their tally."""
    if not (taken := snapshots(folder)):
        return 0, Tally(design, design.outputs)
    _, manifest, tables = storage.read_folder(snapshot_folder(folder, taken[-1]))
    with storage.reading(folder):
        if STAMP in manifest and manifest[STAMP] != stamp_of(folder):
            raise ValueError("its statistics are those of a different call")
        return taken[-1], Tally.restored(design, tables)


def opened(folder: Path, design: Design, keep: str) -> Replicates | Tally:
    """The results in a folder. One that is unfinished is refused."""
    data: Replicates | Tally
    if keep == STATISTICS:
        left, data = latest_tally(folder, design)
        left = design.plan.runs - left
    else:
        done, stamp = finished(folder, design), stamp_of(folder)
        left = sum(map(len, missing(folder, design, done)))
        data = Replicates(design, [Part(runs, folder.resolve(), design, stamp) for runs in done])
    if left:
        raise ValueError(
            f"{folder} is unfinished: {left:,} of its {design.plan.runs:,} runs are missing. "
            "Call simulate again with the same arguments, and it will make only those."
        )
    return data


def checks_in(folder: Path) -> list[pd.DataFrame]:
    """The tables of the layers' checks. A run that was made again may be in two."""
    with storage.reading(folder):
        return [pd.read_parquet(part_file(folder, CHECKS, runs)) for runs in parts(folder, CHECKS)]


@dataclass
class Part(Piece):
    """One batch's files, and the stamp that their folder had when it was opened."""

    runs: range
    folder: Path
    design: Design
    stamp: str

    def series(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        if not names:
            return {}
        table = self._read(SERIES, list(names))
        with storage.reading(part_file(self.folder, SERIES, self.runs)):
            return {name: table[name].to_numpy().reshape(len(self.runs), len(self.design.times)) for name in names}

    def table(self, name: str) -> pd.DataFrame:
        table = self._read(name, None).to_pandas()
        with storage.reading(part_file(self.folder, name, self.runs)):
            return self.design.plan.numbered(table)

    def _read(self, table: str, columns: list[str] | None) -> Any:
        import pyarrow.parquet

        file = part_file(self.folder, table, self.runs)
        try:
            with pyarrow.parquet.ParquetFile(file, page_checksum_verification=True) as parquet:
                # The files of jaxepi 0.2.0 have no stamp, and so are taken to be those of the manifest beside them.
                stamp = (parquet.schema_arrow.metadata or {}).get(STAMP.encode(), b"").decode(errors="replace")
                if (stamp or stamp_of(self.folder)) != self.stamp:
                    raise ValueError(
                        f"{file} is from a different call than these results. If the folder has been made again, "
                        "open it with load. If the file was copied there, delete it and call simulate again."
                    )
                return parquet.read(columns, use_threads=False)
        except FileNotFoundError:
            raise ValueError(
                f"{file} is no longer there: the folder has been moved or changed since these results were opened. "
                "Open it again with load, or make the same call of simulate."
            ) from None
        except (OSError, pyarrow.ArrowException) as error:
            raise ValueError(
                f"{file} is damaged or unreadable: {error} Delete it and call simulate again with the same arguments, "
                "which makes only the runs that it held."
            ) from error
