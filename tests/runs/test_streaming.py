import errno
import os
import shutil
import signal
import stat
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi import storage
from jaxepi.results import replicates, streaming
from jaxepi.runs.runner import Runner
from tests.runs.small_models import assert_same, coins

CALL = {"replicates": 100, "seed": 2, "scenarios": ["fair", "bent"], "batch_size": 16}


def run(**options):
    return je.simulate(coins(), **CALL | options)


def peak(series):
    return {"peak": series["heads"].max(), "lucky": series["heads"].sum() > 150}


def files(folder):
    return {file: file.stat().st_mtime_ns for file in folder.rglob("*.parquet")}


@pytest.fixture(scope="module")
def held():
    return run()


@pytest.fixture
def runs_made(monkeypatch):
    """The number of runs in each task."""
    made, real = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda *args: made.append(len(args[1])) or real(*args))
    return made


def test_running_statistics_equal_those_of_all_the_replicates(held, tmp_path):
    tallied = run(keep="statistics")
    tallied.save(tmp_path / "x")
    for other in (tallied, je.load(tmp_path / "x"), run(keep="statistics", batch_size=None)):
        assert_same(other.mean(), held.mean())
        pd.testing.assert_frame_equal(other.quantiles(), held.quantiles(), rtol=1e-12)
    with pytest.raises(ValueError, match="only means and quantiles"):
        tallied.to_frame()


def test_a_summary_is_what_it_would_be_on_the_host(held, tmp_path):
    for summarised in (run(summary=peak), run(summary=peak, out=tmp_path / "x")):
        assert set(summarised.to_frame()) == {"scenario", "sim", "peak", "lucky"}
        np.testing.assert_array_equal(summarised["peak"], held["heads"].max(axis=2))
        assert summarised.mean()["lucky"].tolist() == (held["heads"].sum(axis=2) > 150).mean(axis=1).tolist()
        assert summarised.averted("peak")["averted"][0] == pytest.approx(-np.diff(summarised.mean()["peak"])[0])
    assert_same(run(summary=peak, keep="statistics").mean(), summarised.mean())
    with pytest.raises(FileExistsError, match="differs in 'summary'"):
        run(summary=lambda r: {"peak": r["heads"].min(), "lucky": r["heads"].sum() > 150}, out=tmp_path / "x")


@pytest.mark.parametrize(
    ("summary", "message"),
    [
        (lambda r: {"x": r["head"].sum()}, "Did you mean 'heads'"),
        (lambda r: r["heads"].sum(), "mapping of names"),
        (lambda r: {"time": r["heads"].argmax()}, "'time' is taken"),
        (lambda r: {"x": 1 if r["heads"][0] else 0}, "In 'summary'"),
    ],
)
def test_mistakes_in_a_summary_are_refused_before_compiling(summary, message, no_running):
    with pytest.raises((ValueError, TypeError), match=message):
        run(summary=summary)


def test_a_streamed_folder_is_read_as_it_is_needed(held, tmp_path, monkeypatch):
    monkeypatch.setattr(replicates, "_MOST_VALUES_SORTED", 0)
    run(out=tmp_path)
    share = {"share": lambda r: r["heads"] / 32}
    opened, held = je.load(tmp_path).assign(**share), held.assign(**share)
    assert_same(opened.to_frame(), held.to_frame())
    assert_same(opened.averted("heads"), held.averted("heads"))
    pd.testing.assert_frame_equal(opened.quantiles(), held.quantiles(), rtol=1e-12)
    plain = pd.read_parquet(tmp_path / "series")
    assert plain.to_numpy().tolist() == held.to_frame().drop(columns="share").to_numpy().tolist()


def test_a_damaged_file_is_named_and_made_again_alone(held, tmp_path, runs_made):
    run(out=tmp_path)
    file = sorted((tmp_path / "series").iterdir())[3]
    file.write_bytes(file.read_bytes()[:100])
    with pytest.raises(ValueError, match=f"{file.name} is damaged"):
        je.load(tmp_path).mean()
    file.unlink()
    runs_made.clear()
    assert_same(run(out=tmp_path).to_frame(), held.to_frame())
    assert runs_made == [16]


def test_results_never_read_another_call_s_files(held, tmp_path):
    first = run(out=tmp_path / "x")
    shutil.move(tmp_path / "x", tmp_path / "moved")
    with pytest.raises(ValueError, match="no longer there"):
        first.mean()
    run(out=tmp_path / "x", seed=3)
    with pytest.raises(ValueError, match="from a different call"):
        first.mean()
    assert_same(je.load(tmp_path / "moved").mean(), held.mean())
    shutil.copy(min((tmp_path / "x" / "series").iterdir()), tmp_path / "moved" / "series")
    with pytest.raises(ValueError, match="from a different call"):
        je.load(tmp_path / "moved").mean()


def test_statistics_are_not_taken_from_another_call(tmp_path):
    for seed in (2, 3):
        run(out=tmp_path / str(seed), seed=seed, keep="statistics")
    shutil.copytree(tmp_path / "3" / "statistics", tmp_path / "2" / "statistics", dirs_exist_ok=True)
    with pytest.raises(ValueError, match="those of a different call"):
        je.load(tmp_path / "2")


@pytest.mark.parametrize("keep", ["replicates", "statistics"])
def test_a_run_whose_folder_is_replaced_stops_and_spoils_nothing(keep, tmp_path, monkeypatch):
    other = run(out=tmp_path / "other", seed=3, keep=keep).mean()

    def replace_once(*_):
        if (tmp_path / "other").exists():
            (tmp_path / "x").rename(tmp_path / "lost")
            (tmp_path / "other").rename(tmp_path / "x")

    monkeypatch.setattr("tqdm.tqdm.update", replace_once)
    with pytest.raises(ValueError, match="replaced by another run"):
        run(out=tmp_path / "x", keep=keep)
    assert_same(je.load(tmp_path / "x").mean(), other)


def test_a_second_writer_is_kept_out_where_only_files_can_be_locked(tmp_path, monkeypatch):
    """NFS locks only what is open for writing, which a folder cannot be."""
    fcntl = pytest.importorskip("fcntl")
    real = fcntl.flock

    def as_on_nfs(handle, operation):
        if stat.S_ISDIR(os.fstat(handle).st_mode):
            raise OSError(errno.EBADF, "Bad file descriptor")
        real(handle, operation)

    monkeypatch.setattr(fcntl, "flock", as_on_nfs)
    with storage.locked(tmp_path), pytest.raises(FileExistsError, match="Another run"), storage.locked(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


def test_a_full_disk_loses_no_finished_batch(held, tmp_path, monkeypatch):
    real = streaming._write_part

    def filling(table, stamp, file):
        if len(files(tmp_path)) < 5:
            return real(table, stamp, file)
        file.write_bytes(b"PAR1")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(streaming, "_write_part", filling)
        with pytest.raises(OSError, match="Make the same call again"):
            run(out=tmp_path)
    written = files(tmp_path)
    with pytest.raises(ValueError, match="120 of its 200 runs are missing"):
        je.load(tmp_path)
    assert_same(run(out=tmp_path, batch_size=None).to_frame(), held.to_frame())
    assert written.items() < files(tmp_path).items()


@pytest.mark.parametrize("keep", ["replicates", "statistics"])
def test_ctrl_c_stops_a_run_that_then_resumes(held, tmp_path, monkeypatch, request, keep):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    real, let_go, made = Runner.run, threading.Event(), []
    third = threading.Event()

    def stalling(runner, jobs, *rest):
        if jobs.replicate[0] == 49:  # the fourth batch
            third.wait(60)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            let_go.wait(60)
        return real(runner, jobs, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "run", stalling)
        patch.setattr("tqdm.tqdm.update", lambda _, n: made.append(n) or (len(made) == 3 and third.set()))
        with pytest.raises(KeyboardInterrupt):
            run(out=tmp_path, keep=keep)
    let_go.set()
    with pytest.raises(ValueError, match="152 of its 200 runs are missing"):
        je.load(tmp_path)
    assert_same(run(out=tmp_path, keep=keep).quantiles(), run(keep=keep).quantiles())
    assert_same(je.load(tmp_path).mean(), held.mean())


@pytest.mark.long
def test_a_run_killed_outright_resumes(tmp_path):
    call = CALL | {"replicates": 1500, "out": str(tmp_path / "x")}
    code = (
        "import time, tqdm, jaxepi; from tests.runs.small_models import coins\n"
        "tqdm.tqdm.update = lambda *_: time.sleep(0.5)  # so that it cannot finish first\n"
        f"jaxepi.simulate(coins(), **{call})"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parents[2]) as child:
        while len(list(tmp_path.glob("x/series/*.parquet"))) < 3 and child.poll() is None:
            time.sleep(0.02)
        try:
            with pytest.raises(FileExistsError, match="Another run is writing"):
                run(**call)
        finally:
            child.kill()
    with pytest.raises(ValueError, match="unfinished"):
        je.load(tmp_path / "x")
    written = files(tmp_path)
    assert_same(run(**call).to_frame(), run(replicates=1500).to_frame())
    assert written.items() < files(tmp_path).items()
    assert not list(tmp_path.rglob(".*"))


def test_a_different_call_is_refused_and_changes_nothing(tmp_path, runs_made):
    call = {"out": tmp_path, "draws": pd.DataFrame({"q": [1.0, 2.0]})}
    run(**call)
    before = files(tmp_path)
    runs_made.clear()
    differences = {
        "seed": {"seed": 3},
        "replicates": {"replicates": 101},
        "steps": {"steps": 9},
        "parameters": {"params": {"rates": [0, 0]}},
        "scenarios": {"scenarios": ["bent", "fair"]},
        "draws": {"draws": pd.DataFrame({"q": [2.0, 1.0]})},
        "outputs": {"outputs": "heads"},
        "keep": {"keep": "statistics"},
    }
    for name, different in differences.items():
        with pytest.raises(FileExistsError, match=f"differs in .*'{name}'"):
            run(**call | different)
    with pytest.raises(FileExistsError, match="differs in 'model'"):
        je.simulate(coins().replace(processes=[lambda sim: sim.record(heads=sim.chance(0.1))]), **CALL | call)
    run(**call)
    assert files(tmp_path) == before
    assert not runs_made


def test_a_call_that_fails_before_any_result_can_be_corrected(held, tmp_path):
    with pytest.raises(MemoryError):
        je.simulate(coins(100_000), replicates=10**9, batch_size=10**9, out=tmp_path)
    assert_same(run(out=tmp_path).mean(), held.mean())


def test_other_folders_are_not_written_to(held, tmp_path, no_running):
    held.save(tmp_path / "saved")
    for folder in (tmp_path, tmp_path / "saved"):
        with pytest.raises(FileExistsError):
            run(out=folder)
    assert {path.name for path in tmp_path.rglob("*")} == {"saved", storage.MANIFEST, "series.parquet"}


def test_a_request_too_large_for_memory_is_refused_at_once(no_running):
    with pytest.raises(MemoryError, match=r"about [\d,.]+ GB.*keep='statistics'.*summary=.*out="):
        run(replicates=10**9, steps=10_000)
