"""Two models that differ never share code, results or a checkpoint, and what is the same is known to be."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi import jax_internals
from jaxepi.compiling import executables

DOSE = 1.0


def plain(*processes, people=je.Population(size=10), **options):  # noqa: B008
    return je.Model(people, states=["s", "i"], processes=list(processes), **options)


def test_the_order_of_a_copy_and_resimulate_matters():
    people = je.Population({"free": [True] * 40, "allowed": [False] * 40})
    layers = {"net": je.fit_network(people, "edges", [40], duration=1, eligible="free", refine=False)}

    def ties(process):
        model = plain(process, people=people, layers=layers, outputs={"n": lambda sim: sim.ties("net").count()})
        return je.simulate(model, steps=2)["n"][0, 0, 1]

    assert ties(lambda sim: je.resimulate()(sim).set(free=sim["allowed"])) > 0
    assert ties(lambda sim: je.resimulate()(sim.set(free=sim["allowed"]))) == 0


def dose():
    return jnp.float32(DOSE)


@pytest.mark.parametrize("read", [lambda: jax.lax.cond(True, dose, lambda: jnp.float32(0)), jax.jit(dose)])
def test_a_new_model_reads_a_new_global_in_a_function_that_jax_has_traced(read, monkeypatch):
    def given(value):
        monkeypatch.setitem(globals(), "DOSE", value)
        return je.simulate(plain(lambda sim: sim.record(given=read())), steps=2)["given"][0, 0, 1]

    assert [given(1.0), given(5.0)] == [1, 5]


def test_an_older_model_keeps_the_global_that_it_read_in_a_branch(monkeypatch):
    model = plain(lambda sim: sim.record(given=jax.lax.cond(True, dose, lambda: jnp.float32(0))))
    monkeypatch.setitem(globals(), "DOSE", 5.0)
    assert je.simulate(model, steps=2)["given"][0, 0, 1] == 1


def test_a_folder_is_not_resumed_by_another_model_that_takes_values_from_python(tmp_path):
    def model(factor):
        shape = jax.ShapeDtypeStruct((), jnp.int32)
        price = lambda time: jax.pure_callback(lambda t: t * factor, shape, time, vmap_method="sequential")  # noqa: E731
        return plain(lambda sim: sim.record(cost=price(sim.time)))

    assert je.simulate(model(1), steps=3, out=tmp_path / "runs")["cost"].ravel().tolist() == [0, 2, 3]
    with pytest.raises(FileExistsError, match="differs in 'model'"):
        je.simulate(model(10), steps=3, out=tmp_path / "runs")


def test_code_that_was_compiled_under_other_settings_is_not_reused(monkeypatch, compilations):
    je.simulate(plain(), steps=2)
    compilations.clear()
    settings = dict(jax_internals.settings())
    (name,) = [name for name in executables._setting_names() if name.endswith("disable_most_optimizations")] or [
        "jax_optimization_level"
    ]
    monkeypatch.setattr(jax_internals, "settings", lambda: settings | {name: "another value"})
    je.simulate(plain(), steps=2)
    assert compilations


def test_without_the_means_to_store_code_a_model_compiles_and_runs(monkeypatch, compilations):
    assert jax_internals.can_store(jax.devices()[0])
    model = plain(lambda sim: sim.record(x=sim.time * 2.5))
    stored = je.simulate(model, steps=3)["x"]
    monkeypatch.setattr(jax_internals, "can_store", lambda device: False)
    monkeypatch.setattr(executables, "_kept", {})
    compilations.clear()
    np.testing.assert_array_equal(je.simulate(model.replace(name="again"), steps=3)["x"], stored)
    assert compilations


def test_ended_ties_stay_ended_when_a_run_goes_on_with_a_shorter_window():
    people = je.Population({"household": np.arange(12) // 3})
    layers = {"home": je.household_layer(people), "work": je.fixed_layer(people, [(k, k + 6) for k in range(6)])}

    def quarrel(sim):
        for ties in map(sim.ties, layers):
            sim = sim.end_ties(ties, (sim.time == 2) & (ties.a < 3))
        return sim

    def model(window):
        outputs = {name: lambda sim, name=name: sim.ties(name).count() for name in layers}
        outputs["traced"] = lambda sim: sim.partners(sim.is_in("s"), within=window)
        return plain(quarrel, people=people, layers=layers, outputs=outputs)

    later = je.simulate(model(1), start=je.simulate(model(2), steps=4, checkpoint=True), steps=5)
    assert (later["home"].item(), later["work"].item()) == (9, 3)


def test_a_checkpoint_refuses_the_same_people_in_another_order(tmp_path):
    frame = pd.DataFrame({"person": ["ann", "bo", "cy"], "age": [5, 40, 80]})
    first, second = (plain(people=je.Population(rows, ids="person")) for rows in (frame, frame[::-1]))
    je.simulate(first, steps=2, checkpoint=True).checkpoint.save(tmp_path / "saved")
    with pytest.raises(ValueError, match="other ids, or are in another order"):
        je.simulate(second, start=je.load(tmp_path / "saved"), steps=3)


def test_a_model_that_is_too_large_is_refused_and_leaves_others_alone():
    crowd = je.Population(size=10_000)
    layers = {"net": je.fit_network(crowd, "edges", [5_000_000], duration=1, refine=False)}
    outputs = {"traced": lambda sim: sim.partners(sim.is_in("s"), within=1_000_000)}
    with pytest.raises(MemoryError, match="would take about"):
        je.simulate(plain(je.resimulate(), people=crowd, layers=layers, outputs=outputs), steps=1)
    for _ in range(3):
        assert je.simulate(plain(), steps=2)["num"].ravel().tolist() == [10, 10]
