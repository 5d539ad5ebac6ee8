"""The folder that a command writes to, settled before anything is computed."""

import contextlib
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

_HOME = Path("jaxepi-output")


@contextlib.contextmanager
def output_folder(out: Path | None, name: str, *, overwrite: bool) -> Iterator[Path]:
    """A folder that can be written to. Folders made here are removed again if they are left empty.

    Args:
        out: the user's choice, which must be new or empty unless `overwrite` is set.
        name: without `out`, the folder is the first of `jaxepi-output/name`, `name-2` and so on that is free.
        overwrite: whether a folder that has files in it will do.
    """
    folder = _HOME / name if out is None else out.expanduser()
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        try:
            if out is None and not overwrite:
                folder = _first_free(name)
                made.insert(0, folder)
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            reason = "a file is in the way" if isinstance(error, FileExistsError | NotADirectoryError) else None
            raise OSError(f"Cannot write to {folder}: {reason or error.strerror}. Choose another --out.") from None
        if not overwrite and any(folder.iterdir()):
            raise FileExistsError(f"{folder} already has files in it. Choose another --out, or add --overwrite.")
        yield folder
    finally:
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()


def _first_free(name: str) -> Path:
    """Making a folder claims it, so commands that start together get one each."""
    _HOME.mkdir(exist_ok=True)
    for number in itertools.count(1):
        folder = _HOME / (name if number == 1 else f"{name}-{number}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            break
    return folder
