"""`jaxepi check`: what is installed, whether the default device draws from the right laws, and how fast it is."""

import importlib.metadata
import platform
import re
import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxepi as je
from jaxepi import machine
from jaxepi.compiling import cache

_PEOPLE, _TIES, _DURATION, _CASES, _STEPS = 400, 600, 8, 100, 20
_INF_PROB, _REC_RATE = 0.1, 0.2
_MOST_Z = 4.5
_PACKAGES = re.compile(r"jax.*|numpy|scipy|pandas|optax|pyarrow|matplotlib", re.I)


def run(replicates: int) -> bool:
    """Print the report, and return whether every law held."""
    installed = {x.name: x.version for x in importlib.metadata.distributions() if _PACKAGES.fullmatch(x.name or "")}
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(", ".join(f"{name} {version}" for name, version in sorted((installed | {"jaxepi": je.__version__}).items())))
    print(
        f"{machine.cores()} cores, {machine.free_memory() / 1e9:.1f} GB free; compiled code is kept in {cache.folder()}"
    )
    for device in (devices := machine.devices()):
        memory = "" if device.platform == "cpu" else f", {machine.free_memory(device) / 1e9:.1f} GB free"
        print(f"Device {device.id}: {device.platform.upper()} ({device.device_kind}){memory}")
    if devices[0].platform == "cpu":
        print("JAX is using the CPU. For an NVIDIA GPU, install jaxepi with its `cuda` extra.")

    model, times = _model(), {}
    for device in dict.fromkeys(filter(None, (devices[0], machine.cpu()))):
        with jax.default_device(device):
            times[device] = [_timed(model, replicates) for _ in range(2)]
    print(f"\nExact laws, in {replicates:,} replicates on the {devices[0].platform.upper()}:")
    runs, held = times[devices[0]][0][0], True
    for law, values, mean, variance in _laws(runs):
        z = (values - mean).sum() / np.sqrt(np.broadcast_to(variance, len(values)).sum())
        held &= (passed := bool(abs(z) < _MOST_Z))
        print(f"  {'ok  ' if passed else 'FAIL'} {law}: {values.mean():.2f}, for {np.mean(mean):.2f} (z = {z:.1f})")
    held &= (passed := np.array_equal(runs["i_num"], times[devices[0]][1][0]["i_num"]))
    print(f"  {'ok  ' if passed else 'FAIL'} the same seed gives the same runs\n")
    for device, ((_, first), (_, again)) in times.items():
        print(f"{device.platform.upper()}: {first:.1f} s at first, then {1000 * again / replicates:.3g} ms a replicate")
    if len(times) > 1:
        ours, cpu = (each[1][1] for each in times.values())
        print(f"On this small model, the {devices[0].platform.upper()} is {cpu / ours:.2g} times as fast as the CPU.")
    return held


def _model() -> je.Model:
    def expectations(sim: je.State) -> je.State:
        risk = 1 - (1 - _INF_PROB) ** sim.count_neighbours(sim.is_in("i"))
        at_risk = sim.is_in("s")
        ties = sim.ties("contacts")
        sim = sim.record(new_ties=ties.count(ties.age == 0), ties=ties.count())
        return sim.record(expected=sim.sum(risk, at_risk), variance=sim.sum(risk * (1 - risk), at_risk))

    people = je.Population(size=_PEOPLE)
    return je.Model(
        people,
        layers={"contacts": je.fit_network(people, "edges", [_TIES], _DURATION)},
        states=["s", "i", "r"],
        initial=[je.first_cases("i", count=_CASES)],
        processes=[
            je.resimulate(),
            expectations,
            je.transmission("s", "i", infectious="i", inf_prob=_INF_PROB),
            je.progression(je.Transition("i", "r", _REC_RATE), from_start=True),
        ],
        name="the check",
    )


def _timed(model: je.Model, replicates: int) -> tuple[je.Results, float]:
    start = time.perf_counter()
    return je.simulate(model, steps=_STEPS, replicates=replicates), time.perf_counter() - start


def _laws(runs: je.Results) -> Iterator[tuple[str, np.ndarray, np.ndarray | float, np.ndarray | float]]:
    """Each law, with one value a replicate, and its mean and variance."""
    series, tied = {name: runs[name][0].astype(float) for name in runs.outputs}, _TIES / (_PEOPLE * (_PEOPLE - 1) / 2)
    ties, ending = series["ties"], 1 / _DURATION
    yield "ties are binomial", ties[:, -1], _TIES, _TIES * (1 - tied)
    ended = ties[:, -2] - ties[:, -1] + series["new_ties"][:, -1]
    yield "ties end at a constant rate", ended, ties[:, -2] * ending, ties[:, -2] * ending * (1 - ending)
    infections, mean, variance = (series[name].sum(1) for name in ("si_flow", "expected", "variance"))
    yield "infection crosses each tie independently", infections, mean, variance
    yield "recoveries are binomial", series["ir_flow"][:, 1], _CASES * _REC_RATE, _CASES * _REC_RATE * (1 - _REC_RATE)
