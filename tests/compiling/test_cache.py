"""Compiled code on disk."""

import os
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import pytest

from jaxepi.compiling import cache

SCRIPT = """
import jax, jaxepi as je
from tests.runs.small_models import coins

events, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
heads = je.simulate(coins(), replicates=5)["heads"].sum()
assert jax.config.values == before
print(sum("backend_compile" in event for event in events), heads)
"""


def script(home, **settings):
    """How many compilations a new process makes, and its result."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment = inherited | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(home)) | settings
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return tuple(map(int, done.stdout.split()))


@pytest.mark.long
def test_a_later_process_compiles_nothing_despite_two_writers_and_mends_damage(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        (compiled, heads), other = pool.map(script, [tmp_path] * 2)
    assert compiled + other[0] >= 2 and other[1] == heads
    assert script(tmp_path) == (0, heads)
    first, second = tmp_path.rglob("*.xla")
    first.write_bytes(first.read_bytes()[:-100])
    assert script(tmp_path) == (1, heads)
    assert cache_is_whole(first) and cache_is_whole(second)


def cache_is_whole(file):
    stored = file.read_bytes()
    return stored[:32] == cache._checksum(file.stem, stored[32:])


@pytest.mark.long
def test_a_cache_that_is_unwritable_or_turned_off_is_harmless(tmp_path):
    (tmp_path / "file").touch()
    assert script(tmp_path / "file") == script(tmp_path, JAX_ENABLE_COMPILATION_CACHE="false")
    assert not list(tmp_path.rglob("*.xla"))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    return tmp_path


def test_the_entries_used_longest_ago_go_when_the_limit_is_reached(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.xla", (age, age))
    assert cache.read("a") == bytes(1000)
    cache.write("d", bytes(1000))
    assert sorted(file.stem for file in folder.iterdir()) == ["a", "c", "d"]


def test_a_changed_or_misplaced_entry_is_not_read(folder):
    cache.write("a", b"code")
    (folder / "b.xla").write_bytes((folder / "a.xla").read_bytes())
    (folder / "a.xla").write_bytes((folder / "a.xla").read_bytes()[:-1] + b"!")
    assert cache.read("a") is cache.read("b") is cache.read("c") is None


def test_it_lies_within_jaxs_own_cache_if_that_is_chosen():
    assert cache.folder() == Path(jax.config.jax_compilation_cache_dir) / "jaxepi"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_nothing_is_read_that_another_user_could_have_written(tmp_path, monkeypatch, notes):
    monkeypatch.setattr(
        jax, "config", types.SimpleNamespace(values=jax.config.values | {"jax_compilation_cache_dir": str(tmp_path)})
    )
    before = os.umask(0)
    try:
        cache.write("a", b"code")
    finally:
        os.umask(before)
    assert cache.read("a") == b"code"
    for path in (tmp_path / "jaxepi" / "a.xla", tmp_path / "jaxepi"):
        mode = path.stat().st_mode
        for others in (0o020, 0o002):
            path.chmod(mode | others)
            assert cache.read("a") is None
        path.chmod(mode)
    assert len(notes) == 1 and "other users may write" in notes[0]
    assert cache._others_may_write(types.SimpleNamespace(st_uid=os.geteuid() + 1, st_mode=0o700))
