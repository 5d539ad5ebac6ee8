"""Stored objects: a folder of Parquet tables and a JSON manifest, which appears whole or not at all."""

import contextlib
import hashlib
import importlib.metadata
import json
import math
import os
import platform
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.version import __version__

FORMAT_VERSION = 3
MANIFEST = "manifest.json"
LOCK = ".lock"

PathLike = str | os.PathLike[str]
Manifest = Mapping[str, Any]
"""JSON data by name."""
Tables = Mapping[str, pd.DataFrame]
Stored = tuple[dict[str, Any], dict[str, pd.DataFrame]]
"""A manifest and its tables."""

_ENVELOPE = ("format", "format_version", "kind", "versions", "tables")
_PACKAGES = ("jax", "jaxlib", "numpy", "pandas", "pyarrow", "scipy")
_FILE_BROWSER_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def write_folder(path: PathLike, kind: str, manifest: Manifest, tables: Tables, *, overwrite: bool) -> None:
    """Store an object. If this fails, what was at `path` is still there.

    Args:
        path: the folder to make. It may exist if it is empty.
        kind: what the object is, for `load`.
        manifest: JSON data, which may hold NumPy values and infinities. Arrays and tuples come back as lists.
        tables: each is written as `<name>.parquet`.
        overwrite: whether to replace a stored object. A folder that holds anything else is never replaced.
    """
    assert not set(manifest) & set(_ENVELOPE), f"the manifest keys {_ENVELOPE} are taken"
    folder = Path(path).expanduser().resolve()
    require_writable(folder, overwrite=overwrite)
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft = _hidden_beside(folder)
    draft.mkdir()
    try:
        listed = {}
        for name, table in tables.items():
            file = draft / f"{name}.parquet"
            write_file(file, table.to_parquet)
            listed[name] = {"rows": len(table), "sha256": _checksum(file)}
        envelope = {"format": "jaxepi", "format_version": FORMAT_VERSION, "kind": kind, "versions": _versions()}
        text = json.dumps(plain({**envelope, **manifest, "tables": listed}), indent=1, allow_nan=False)
        write_file(draft / MANIFEST, lambda file: file.write_text(text + "\n", encoding="utf-8"))
        require_writable(folder, overwrite=overwrite)  # writing can take long enough for somebody else to get there
        _move_in(draft, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def read_folder(path: PathLike) -> tuple[str, dict[str, Any], dict[str, pd.DataFrame]]:
    """The kind, manifest and tables of a stored object. One that is damaged or too new is refused."""
    folder = Path(path).expanduser()
    manifest = read_manifest(folder)
    tables = {}
    with reading(folder):
        for name, entry in manifest["tables"].items():
            file = folder / f"{name}.parquet"
            if file.parent != folder or not file.is_file():
                raise ValueError(f"{file.name} is missing")
            if _checksum(file) != entry["sha256"]:
                raise ValueError(f"{file.name} has changed since it was saved")
            tables[name] = pd.read_parquet(file)
        return manifest["kind"], manifest, tables


def read_manifest(folder: Path) -> dict[str, Any]:
    """The manifest of a stored object whose format this version can read."""
    if not folder.exists():
        raise FileNotFoundError(f"There is nothing at {folder}.")
    if not (folder / MANIFEST).is_file():
        raise ValueError(f"{folder} is not a folder saved by jaxepi: it has no {MANIFEST}.")
    with reading(folder):
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8-sig"), object_hook=_non_finite)
    if not isinstance(manifest, dict) or manifest.get("format") != "jaxepi":
        raise ValueError(f"{folder} is not a folder saved by jaxepi: its {MANIFEST} is of another kind.")
    version = manifest.get("format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise ValueError(
            f"{folder} has format version {version}, which is newer than jaxepi {__version__} can read "
            f"(version {FORMAT_VERSION}). Upgrade jaxepi."
        )
    with reading(folder):
        if type(version) is not int or version < 1:
            raise ValueError(f"its format version is {version!r}")
        if not isinstance(manifest["kind"], str) or not isinstance(manifest["tables"], dict):
            raise ValueError(f"{MANIFEST} does not say what it holds")
    return manifest


def other_version(folder: Path, manifest: Manifest, packages: Iterable[str] = ("jaxepi", "jax")) -> str | None:
    """For a message, the first of `packages` whose saved version differs from the running one; or None."""
    for name in packages:
        with reading(folder):
            then, now = manifest["versions"][name], _versions()[name]
        if then != now:
            return f"{'JAX' if name == 'jax' else name} {then} (this is {now})"
    return None


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever goes wrong in making sense of stored data as damage to `path`."""
    try:
        yield
    except PermissionError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OSError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is damaged: {cause}. Restore it from a copy, or make it again.") from error


def require_writable(folder: Path, *, overwrite: bool) -> None:
    """Refuse a place where saving would destroy something that it should not."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise FileExistsError(f"{folder} is a file. jaxepi saves to a folder: choose another path.")
    present = {entry.name for entry in folder.iterdir()} - _FILE_BROWSER_LITTER - {LOCK}
    if not present:
        return
    try:
        ours = {MANIFEST, *(f"{name}.parquet" for name in read_manifest(folder)["tables"])}
    except ValueError as error:
        raise FileExistsError(f"{folder} is not empty, and is left alone: choose another path. ({error})") from None
    if present - ours:
        raise FileExistsError(
            f"{folder} holds {min(present - ours)!r}, which replacing it would destroy. Choose another path."
        )
    if not overwrite:
        raise FileExistsError(f"{folder} already exists. Choose another path, or save with overwrite=True.")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other writers out, where the file system can. The lock ends with the process, however that ends.

    It is on a file, since neither NFS nor Windows can lock a folder. The file stays unless the block finishes: while
    there is work left, deleting it could let two later writers each lock a file of their own.
    """
    import filelock

    lock = filelock.FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise FileExistsError(f"Another run is writing to {folder}. Wait for it, or stop it first.") from None
    except (OSError, NotImplementedError):  # The file system has no locks, or the folder may only be read.
        pass
    try:
        yield
    finally:
        lock.release()
    with contextlib.suppress(OSError):
        (folder / LOCK).unlink()


def write_file(file: Path, write: Callable[[Path], object]) -> None:
    """Make a file with `write`, so that it has its name only once all of it is on the disk."""
    draft = _hidden_beside(file)
    try:
        write(draft)
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def plain(value: object) -> Any:
    """`value` as strict JSON, in which a number that is not finite is written as {"float": "-inf"}."""
    if hasattr(value, "tolist"):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value


def _non_finite(item: Manifest) -> Manifest | float:
    return float(item["float"]) if list(item) == ["float"] and item["float"] in ("inf", "-inf", "nan") else item


def _move_in(draft: Path, folder: Path) -> None:
    if not folder.exists():
        draft.rename(folder)
    elif not (folder / MANIFEST).exists():
        # An empty folder may be a mount point or the working directory, so it stays. The manifest goes last.
        for file in sorted(draft.iterdir(), key=lambda file: file.name == MANIFEST):
            shutil.move(file, folder / file.name)
    else:
        old = folder.rename(_hidden_beside(folder, "replaced"))
        try:
            draft.rename(folder)
        except BaseException:
            old.rename(folder)
            raise
        shutil.rmtree(old)


def _hidden_beside(path: Path, suffix: str = "draft") -> Path:
    """A fresh name. pandas and R's arrow skip names that start with a dot when they read a folder."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{suffix}")


def _checksum(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {"jaxepi": __version__, "python": platform.python_version(), **packages}
