import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import jaxepi as je
from jaxepi import machine
from jaxepi.engine.engine import identity
from jaxepi.engine.model import blueprint_of
from jaxepi.engine.request import Request
from jaxepi.runs import dispatch
from jaxepi.runs.jobs import Jobs
from jaxepi.runs.runner import Runner
from tests.runs.small_models import assert_same, coins, epidemic

ON_FOUR_DEVICES = """
import json, jaxepi
from jaxepi.runs.runner import Runner
from tests.runs.small_models import coins

used, real = set(), Runner.run
Runner.run = lambda *args: used.add(args[2].device.id) or real(*args)
heads = jaxepi.simulate(coins(), replicates=70, batch_size=16)["heads"]
print(json.dumps([sorted(used), heads.tolist()]))
"""


def test_results_do_not_depend_on_the_batch_size_or_the_number_of_replicates():
    whole = je.simulate(coins(), replicates=70).to_frame()
    for size in (1, 16):
        assert_same(je.simulate(coins(), replicates=70, batch_size=size).to_frame(), whole)
    assert_same(je.simulate(coins(), replicates=3).to_frame(), whole[:24])


def test_run_jobs_gathers_in_order(monkeypatch):
    monkeypatch.setattr(dispatch, "_TASKS", 2)  # so that a task has several batches
    replicate = np.arange(70, 0, -1)
    params = {name: np.broadcast_to(value, (70, 1, *np.shape(value))) for name, value in coins().parameters.items()}
    jobs = Jobs(0, replicate, np.ones((70, 1), int), params)
    batch = dispatch.run_jobs(
        Runner(coins(), Request(1, 8, histories=("people",), people_at=(8,))), jobs, batch_size=16
    )
    np.testing.assert_array_equal(batch.series["heads"], je.simulate(coins(), replicates=70)["heads"][0, ::-1])
    np.testing.assert_array_equal(batch.histories["people"]["run"], np.arange(70).repeat(40))


def test_every_core_has_a_batch_and_the_work_under_way_is_bounded(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 3)
    together, real, started, ahead = threading.Barrier(3, timeout=60), Runner.run, [], []

    def meeting(*args):
        started.append(1)
        together.wait()
        return real(*args)

    monkeypatch.setattr(Runner, "run", meeting)
    monkeypatch.setattr("tqdm.tqdm.update", lambda *_: ahead.append(len(started) - len(ahead)))
    je.simulate(coins(), replicates=16 * 60, batch_size=16)
    assert len(ahead) == 60
    assert max(ahead) <= 9


@pytest.mark.long
def test_every_device_is_used_with_the_same_results():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_FOUR_DEVICES]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, check=True)
    assert json.loads(done.stdout) == [[0, 1, 2, 3], je.simulate(coins(), replicates=70)["heads"].tolist()]


def test_a_batch_too_large_for_memory_is_refused(no_running):
    with pytest.raises(MemoryError, match="smaller batch_size"):
        je.simulate(coins(100_000), replicates=10**9, batch_size=10**9, keep="statistics")


def test_progress_is_quiet_unless_there_is_a_terminal(capsys, monkeypatch):
    je.simulate(coins(), replicates=5)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    je.simulate(coins(), replicates=5, progress=False)
    assert capsys.readouterr() == ("", "")
    je.simulate(coins(), replicates=5)
    assert "0/5" in capsys.readouterr().err


def test_a_network_model_reaches_a_worker_unchanged():
    cloudpickle = pytest.importorskip("cloudpickle")
    assert identity(blueprint_of(cloudpickle.loads(cloudpickle.dumps(epidemic())))) == identity(
        blueprint_of(epidemic())
    )


@pytest.mark.long
def test_a_cluster_that_loses_a_worker_gives_the_same_results(monkeypatch):
    distributed = pytest.importorskip("distributed")
    call = {"replicates": 1000, "seed": 7, "batch_size": 16, "params": {"p": {5: 0.1}}}
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        received, killed = [], []

        def kill_the_busiest(_, runs):
            received.append(runs)
            if not killed:
                busy = client.processing()
                victim = max(busy, key=lambda worker: len(busy[worker]))
                killed.append(victim)
                os.kill(client.run(os.getpid, workers=[victim])[victim], 9)

        with monkeypatch.context() as patch:
            patch.setattr("tqdm.tqdm.update", kill_the_busiest)
            remote = je.simulate(coins(), client=client, **call)
        assert len(received) == 63
        assert killed[0] not in client.nthreads()
    assert_same(remote.to_frame(), je.simulate(coins(), **call).to_frame())
