"""Compiled code on disk, for later processes.

An entry is a file that holds a checksum and XLA's serialised executable. It is written under another name and then
renamed, so writers need no lock. A damaged or missing entry only costs a compilation.
Entries are run as code, so none is read that another user could have written.
"""

import contextlib
import functools
import hashlib
import os
import stat
import sys
import uuid
from pathlib import Path

import platformdirs

from jaxepi import jax_internals, messages

_MOST_BYTES = 2**29
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """Where entries are kept, or None if the user has turned JAX's caching off, or others may write there."""
    settings = jax_internals.settings()
    if not settings["jax_enable_compilation_cache"] or settings["jax_compilation_cache_max_size"] == 0:
        return None
    chosen = settings["jax_compilation_cache_dir"]
    if chosen and "://" not in str(chosen):
        home = Path(chosen) / "jaxepi"
    else:
        home = platformdirs.user_cache_path("jaxepi", appauthor=False) / "compiled"
    with contextlib.suppress(OSError):  # It may not have been made yet.
        if _others_may_write(home.stat()):
            _say_unused(home)
            return None
    return home


def read(key: str) -> bytes | None:
    """An entry, if it is there and undamaged."""
    with contextlib.suppress(OSError):
        if home := folder():
            file = home / f"{key}.xla"
            with file.open("rb") as entry:
                stored = b"" if _others_may_write(os.fstat(entry.fileno())) else entry.read()
            if stored[:_CHECKSUM_BYTES] == _checksum(key, stored[_CHECKSUM_BYTES:]):
                with contextlib.suppress(OSError):  # The cache may be read-only.
                    os.utime(file)
                return stored[_CHECKSUM_BYTES:]
    return None


def write(key: str, code: bytes) -> None:
    """Store an entry, and evict the least recently used ones until the cache is within its size limit."""
    with contextlib.suppress(OSError):
        if home := folder():
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft = home / f"{uuid.uuid4().hex}.draft.xla"
            try:
                draft.touch(0o644)
                draft.write_bytes(_checksum(key, code) + code)
                draft.replace(home / f"{key}.xla")
            finally:
                draft.unlink(missing_ok=True)
            _trim(home)


def _others_may_write(status: os.stat_result) -> bool:
    """Whether anybody but this user and root may change a file or a folder. Windows does not tell in this way."""
    if sys.platform == "win32":
        return False
    return status.st_uid not in (0, os.geteuid()) or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


@functools.cache
def _say_unused(home: Path) -> None:
    messages.say(
        f"other users may write to {home}, so no compiled code is read from it or kept in it. Make it yours alone, "
        "as with chmod 700, or set JAX_COMPILATION_CACHE_DIR to a folder that is."
    )


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _trim(home: Path) -> None:
    entries = []
    for file in home.glob("*.xla"):
        with contextlib.suppress(FileNotFoundError):  # Another process may be trimming too.
            entries.append((file.stat(), file))
    chosen = jax_internals.settings()["jax_compilation_cache_max_size"]
    left = chosen if chosen > 0 else _MOST_BYTES
    for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        left -= status.st_size
        if left < 0:
            file.unlink(missing_ok=True)
