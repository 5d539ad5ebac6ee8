"""Accelerators, memory and JAX's settings. There is no GPU here: each test has a stand-in, on the CPU."""

import types

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi import cli, machine
from jaxepi.compiling import executables
from jaxepi.compiling.program import Batching
from jaxepi.engine.request import Request
from jaxepi.runs import cluster, devices
from jaxepi.runs.runner import Runner
from tests.runs.small_models import assert_same, coins


@pytest.mark.parametrize(
    ("runs", "most", "width"),
    [(1, 999, 1), (1000, 10**6, 1024), (1000, 999, 512), (5000, 10**6, 2560), (50, 0, 1), (10**6, 10**6, 4096)],
)
def test_runs_are_split_evenly(runs, most, width):
    assert devices.even_width(runs, most) == width


@pytest.mark.long
def test_an_accelerator_s_code_gives_the_same_runs_even_when_its_fixed_loops_are_too_short(accelerator, notes):
    people = je.Population({"age": np.arange(600.0) % 80})
    layers = {
        "lasting": je.fit_network(people, 'edges + absdiff("age")', [300, 3000], 10),
        "brief": je.fit_network(people, "edges", [600], 1),
    }
    model = je.Model(
        people,
        layers=layers,
        states=["s", "i"],
        newcomers={"age": 0},
        parameters={"inf_prob": 0.05},
        initial=[je.first_cases("i", count=30)],
        processes=[
            je.departures(0.01),
            je.arrivals(0.01),
            je.resimulate(),
            je.transmission("s", "i", infectious="i", inf_prob="inf_prob"),
        ],
        outputs={"age": je.mean("age")},
    )
    call = {"steps": 14, "replicates": 6, "params": {"inf_prob": {8: 0.5}}}
    on_cpu = je.simulate(model, **call).to_frame()
    accelerator()
    assert_same(je.simulate(model, **call).to_frame(), on_cpu)
    assert [text for text in notes if "at step 8" in text and "the draws outgrew" in text]


def test_batches_are_sized_by_their_compiled_code(accelerator, monkeypatch):
    accelerator()
    runner = Runner(coins(), Request(1, 8))
    monkeypatch.setattr(machine, "free_memory", lambda device=None: 10**6)
    runner.bytes_per_run = 1
    layout = devices.local_layout(runner, 5000, None)
    assert 10**6 / 4 < layout.threads * runner.compiled_bytes(Batching(layout.width, layout.devices[0])) < 10**6


@pytest.mark.parametrize("stats", [lambda: None, dict, lambda: 1 / 0])
def test_a_device_that_does_not_tell_its_memory_is_not_given_the_host_s(stats):
    assert machine.free_memory(types.SimpleNamespace(platform="gpu", memory_stats=stats)) == machine._UNKNOWN_MEMORY
    told = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 9, "bytes_in_use": 2})
    assert machine.free_memory(told) == 7


def test_out_of_memory_halves_the_batch_and_loses_nothing(monkeypatch, notes):
    whole, real, most = je.simulate(coins(), replicates=70).to_frame(), Runner._batch, [20]

    def small(self, jobs, batching, progress, **more):
        if batching.width > most[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")
        return real(self, jobs, batching, progress, **more)

    monkeypatch.setattr(Runner, "_batch", small)
    assert_same(je.simulate(coins(), replicates=70, batch_size=64).to_frame(), whole)
    assert [text for text in notes if "in batches of 16" in text]
    most[0] = 0
    with pytest.raises(MemoryError, match="One replicate does not fit"):
        je.simulate(coins(), replicates=4)


def test_a_compiler_option_that_jax_has_dropped_is_left_out(monkeypatch, notes):
    monkeypatch.setitem(executables._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert je.simulate(coins(37))["num"].min() == 37
    assert [text for text in notes if "xla_cpu_no_such_option" in text]


def test_the_user_s_settings_of_jax_break_nothing():
    settings = {"jax_numpy_dtype_promotion": "strict", "jax_numpy_rank_promotion": "raise", "jax_debug_nans": True}
    settings |= {"jax_transfer_guard": "disallow", "jax_disable_jit": True, "jax_check_tracer_leaks": True}
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        model = je.models.si_vital(size=123)
        strict = je.simulate(model, steps=5, replicates=3, summary=lambda r: {"x": (r["i_num"] * 0.5).sum()}).to_frame()
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
    np.testing.assert_array_equal(strict["x"], je.simulate(model, steps=5, replicates=3)["i_num"][0].sum(1) / 2)


def test_a_summary_needs_no_cpu_backend(monkeypatch):
    real = jax.local_devices

    def without_cpu(*, backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return real()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    summarised = je.simulate(coins(), summary=lambda r: {"most": r["heads"].max()})
    assert summarised["most"] == je.simulate(coins())["heads"].max()


def test_a_model_s_matrix_products_are_in_full_precision():
    """Left to its default, a GPU may round their inputs to TF32."""
    traced = []

    def mix(sim):
        traced.append(str(jax.make_jaxpr(lambda x: x @ x)(np.eye(2, dtype=np.float32))))
        return sim

    je.Model(je.Population(size=2), states=["s"], processes=[mix])
    assert traced and all("HIGHEST" in text for text in traced)


def test_a_worker_runs_only_as_many_batches_at_once_as_fit(monkeypatch):
    runner = Runner(coins(), Request(first=1, last=5))
    monkeypatch.setattr(machine, "cores", lambda: 8)
    monkeypatch.setattr(machine, "free_memory", lambda device=None: 3 * 4 * (runner.bytes_per_run + runner.bytes_kept))
    places = cluster._places(runner, 4)
    assert [places.acquire(blocking=False) for _ in range(3)] == [True, True, False]


@pytest.mark.long
def test_a_batch_beyond_a_worker_s_memory_limit_is_refused():
    distributed = pytest.importorskip("distributed")
    model = coins(100_000)
    width = int(2e9 / Runner(model, Request(first=1, last=2)).bytes_per_run)
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, memory_limit="1GB", **options) as workers,
        distributed.Client(workers) as client,
        pytest.raises(MemoryError, match=r"and 0\.\d GB is free"),
    ):
        je.simulate(model, steps=2, replicates=width, batch_size=width, client=client)


def test_a_worker_with_other_versions_is_refused():
    with pytest.raises(ValueError, match="worker has jax .*, not 0.0.1"):
        cluster._width(cluster._versions() | {"jax": "0.0.1"}, b"", b"", 1, None)


@pytest.mark.long
def test_a_cluster_without_workers_is_warned_of(monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, **options) as empty, distributed.Client(empty) as client:
        warned = []
        monkeypatch.setattr("jaxepi.messages.warn", lambda text: (warned.append(text), empty.scale(1)))
        assert je.simulate(coins(), replicates=3, client=client).replicates == 3
    assert len(warned) == 1 and "no workers" in warned[0]


@pytest.mark.long
def test_the_check_passes_here_and_fails_on_a_wrong_law(capsys, monkeypatch):
    assert cli.main(["check", "--replicates", "200"]) == 0
    assert (said := capsys.readouterr().out).count("  ok ") == 5 and f"jax {jax.__version__}" in said
    real = je.simulate
    monkeypatch.setattr(
        je,
        "simulate",
        lambda *args, **options: monkeypatch.setattr("jaxepi.reports.check._REC_RATE", 0.22) or real(*args, **options),
    )
    assert cli.main(["check", "--replicates", "200"]) == 1
    assert "FAIL recoveries" in capsys.readouterr().out
