"""Writing batches to a folder as they finish, so that a run which is cut short can be resumed."""

import contextlib
import functools
import hashlib
import shutil
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

from jaxepi import checks, storage
from jaxepi.results import streamed
from jaxepi.results.collecting import Collector, RunningStatistics, unpacked
from jaxepi.results.design import Design
from jaxepi.results.replicates import Replicates, series_frame
from jaxepi.results.tally import Tally
from jaxepi.runs.jobs import Batch
from jaxepi.storage import Manifest

# A snapshot rewrites all the running statistics, so snapshots are spaced to take only a small share of the time.
_LEAST_SECONDS_BETWEEN_SNAPSHOTS = 5.0
_MOST_SHARE_IN_SNAPSHOTS = 0.02


@contextlib.contextmanager
def streaming(path: storage.PathLike, design: Design, keep: str, call: Manifest) -> Iterator[Collector]:
    """A collector that writes to a new folder, or goes on with one that the same call began.

    Args:
        path: the folder.
        design: what is being run.
        keep: "replicates" or "statistics".
        call: whatever else the results depend on, as JSON data by the name of its argument.
    """
    folder = Path(path).expanduser().resolve()
    manifest, tables = design.stored()
    call = {**call, "draws": tables_digest(tables)}
    manifest |= {"keep": keep, "call": call}
    resuming = (folder / storage.MANIFEST).exists()
    if resuming:
        _require_same_call(folder, storage.plain(manifest))
    else:
        storage.write_folder(folder, "results", manifest, tables, overwrite=False)
    stamp = streamed.stamp_of(folder)
    collector = (_Snapshots if keep == streamed.STATISTICS else _Parts)(folder, design, stamp)
    with storage.locked(folder):
        collector.resume()
        try:
            yield collector
        except (KeyboardInterrupt, OSError) as error:
            if isinstance(error, KeyboardInterrupt) and isinstance(collector, _Snapshots):
                collector.snapshot()
            error.add_note(f"What was written to {folder} is safe. Make the same call again to go on from there.")
            raise
        except Exception:
            if not resuming and (folder / storage.MANIFEST).exists() and streamed.stamp_of(folder) == stamp:
                _give_up(folder, [storage.MANIFEST, *(f"{name}.parquet" for name in tables)])
            raise


def tables_digest(tables: Mapping[str, pd.DataFrame]) -> str:
    """A hash of some tables' names and values."""
    found = hashlib.sha256()
    for name in sorted(tables):
        found.update(repr((name, list(tables[name]))).encode())
        found.update(pd.util.hash_pandas_object(tables[name], index=False).to_numpy().tobytes())
    return found.hexdigest()


class _Parts:
    """Writes each batch's rows of each table to a file of their own."""

    def __init__(self, folder: Path, design: Design, stamp: str) -> None:
        self._folder, self._design, self._stamp = folder, design, stamp

    def resume(self) -> None:
        """Delete the files of unfinished batches, since the runs may be batched differently this time."""
        done = set(streamed.finished(self._folder, self._design))
        for table in (streamed.SERIES, *self._design.tables):
            (self._folder / table).mkdir(exist_ok=True)
            for runs in set(streamed.parts(self._folder, table)) - done:
                streamed.part_file(self._folder, table, runs).unlink()
            for draft in (self._folder / table).glob(".*.parquet.*.draft"):
                draft.unlink()

    def wanted(self) -> list[range]:
        return streamed.missing(self._folder, self._design, streamed.finished(self._folder, self._design))

    def receive(self, runs: range, batch: Batch) -> None:
        piece = unpacked(self._design, runs, batch)
        tables = {name: self._design.plan.labelled(table) for name, table in piece.tables.items()}
        tables[streamed.SERIES] = series_frame(self._design, runs, piece.arrays)
        _require_unchanged(self._folder, self._stamp)
        for name, table in tables.items():
            write = functools.partial(_write_part, table, self._stamp)
            storage.write_file(streamed.part_file(self._folder, name, runs), write)

    def data(self) -> Replicates | Tally:
        _require_unchanged(self._folder, self._stamp)
        return streamed.opened(self._folder, self._design, "replicates")


class _Snapshots(RunningStatistics):
    """Keeps running statistics, and saves them from time to time."""

    def __init__(self, folder: Path, design: Design, stamp: str) -> None:
        super().__init__(design)
        self._folder, self._stamp = folder, stamp
        self._due = 0.0
        self._unsaved = False

    def resume(self) -> None:
        self._done, self._tally = streamed.latest_tally(self._folder, self._design)
        for draft in (self._folder / streamed.STATISTICS).glob(".*.draft"):
            shutil.rmtree(draft)

    def receive(self, runs: range, batch: Batch) -> None:
        self._unsaved = False  # a tally that Ctrl-C catches halfway through a batch must not be saved
        super().receive(runs, batch)
        self._unsaved = True
        if time.monotonic() >= self._due or runs.stop == self._design.plan.runs:
            self.snapshot()

    def snapshot(self) -> None:
        if not self._unsaved:
            return
        self._unsaved, began = False, time.monotonic()
        folder = streamed.snapshot_folder(self._folder, self._done)
        _require_unchanged(self._folder, self._stamp)
        manifest = {streamed.STAMP: self._stamp}
        storage.write_folder(folder, streamed.STATISTICS, manifest, self._tally.stored(), overwrite=False)
        for done in streamed.snapshots(self._folder)[:-1]:
            shutil.rmtree(streamed.snapshot_folder(self._folder, done))
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS_BETWEEN_SNAPSHOTS, (now - began) / _MOST_SHARE_IN_SNAPSHOTS)


def _give_up(folder: Path, files: list[str]) -> None:
    """Empty a folder in which a mistake left no results, so that the corrected call is not refused."""
    others = [entry for entry in folder.iterdir() if entry.name not in (*files, storage.LOCK)]
    if all(entry.is_dir() and not any(entry.iterdir()) for entry in others):
        for entry in others:
            entry.rmdir()
        for name in files:
            (folder / name).unlink()


def _write_part(table: pd.DataFrame, stamp: str, file: Path) -> None:
    import pyarrow.parquet

    # A folder is read as one table only if its files agree on types, and a dictionary's would vary with its length.
    arrow = pyarrow.Table.from_pandas(table, preserve_index=False, nthreads=1)
    arrow = arrow.set_column(0, "scenario", arrow["scenario"].cast(pyarrow.string()))
    arrow = arrow.replace_schema_metadata({**arrow.schema.metadata, streamed.STAMP: stamp})
    pyarrow.parquet.write_table(arrow, file, write_page_checksum=True)


def _require_unchanged(folder: Path, stamp: str) -> None:
    # A lock does not stop somebody from deleting the folder, and another run from making it again.
    if streamed.stamp_of(folder) != stamp:
        raise ValueError(f"{folder} was replaced by another run's folder while this run was writing to it.")


def _require_same_call(folder: Path, wanted: Manifest) -> None:
    _, found, _ = storage.read_folder(folder)
    if "call" not in found:
        raise FileExistsError(f"{folder} holds something that was saved earlier. Give out= a new folder.")
    if other := storage.other_version(folder, found):
        raise FileExistsError(
            f"{folder} was begun with {other}, whose random numbers may differ. Resume it with that version, or give "
            "out= a new folder. If it is finished, load opens it."
        )
    found = storage.plain(found)
    with storage.reading(folder):
        differing = [key for key in wanted["call"] | found["call"] if found["call"].get(key) != wanted["call"].get(key)]
        differing += [key for key in wanted if key != "call" and found.get(key) != wanted[key]]
    if differing:
        raise FileExistsError(
            f"{folder} was begun by a different call, which differs in {checks.listing(dict.fromkeys(differing))}. "
            "Repeat that call to resume it, or give out= a new folder."
        )
