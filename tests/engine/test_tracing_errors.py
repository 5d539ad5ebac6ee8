"""Mistakes in a model are refused when it is built, by name and with the remedy."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxepi as je

PEOPLE = je.Population({"age": np.arange(300) % 80, "group": ["a", "b", "c"] * 100})
LAYER = je.fit_network(PEOPLE, "edges", [100], duration=5)


def build(*processes, **changes):
    arguments = {"states": ["s", "i"], "parameters": {"rate": 0.1}, "processes": list(processes)}
    return je.Model(PEOPLE, **(arguments | changes))


def dropped(sim):
    sim.set(status="i")
    return sim


def assigned(sim):
    sim["age"] = 3


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (lambda sim: sim.set(age=0) if sim.time > 5 else sim, r"branches in Python.*jnp\.where"),
        (lambda sim: sim.set(age=sim["age"][:10]), r"shape is \(10,\).*where=mask"),
        (lambda sim: sim.record(x=sim["age"][sim.is_in("s")].sum()), "indexes with a mask"),
        (lambda sim: sim.set(age=np.minimum(sim["age"], 3)), "Use jax.numpy"),
        (lambda sim: sim.record(x=int(sim.time)), "needs a Python number"),
        (lambda sim: None, "returned NoneType"),
        (lambda sim: sim.set(age=0, where=sim.is_in("s") and sim.is_in("i")), "combine masks with &"),
        (lambda sim: sim.set(age=0, where=sim.is_in("s") & sim["group"] == "a"), "Use brackets"),
        (lambda sim: sim.set(age=0, where=sim["age"] == "old"), "compared with text"),
        (lambda sim: sim.set(status=jnp.where(sim.is_in("s"), "i", "s")), "uses levels as numbers"),
        (lambda sim: sim.set(rate=0), "is a parameter"),
        (lambda sim: setattr(sim, "status", "i"), r"sim = sim\.set\(status="),
        (lambda sim: setattr(sim.params, "rate", 0), "cannot change the parameter"),
        (lambda sim: sim.record(x=sim.count("i")), r"sim\.is_in\('i'\)"),
        (lambda sim: sim.record(x=sim.just_infected), "only after a transmission"),
        (lambda sim: sim.set(age=0, where=sim.is_in("s") & sim["age"] > 5), "use brackets"),
        (lambda sim: sim.set(age=2 * sim["group"]), "uses levels as numbers"),
        (lambda sim: lax.cond(sim.time > 3, lambda: sim, lambda: sim), "hands the state to JAX"),
        (dropped, "made and then dropped"),
        (assigned, r"sim = sim\.set\(age="),
        (lambda sim: sim.set(status="ii"), "Unknown state 'ii'. Did you mean 'i'"),
        (lambda sim: sim.set(agee=1), "Did you mean 'age'"),
        (lambda sim: sim.set(age=1, where=sim["group"] == "d"), "Choose from 'a', 'b', 'c'"),
        (lambda sim: sim.set(age=sim.params.rte), "Did you mean 'rate'"),
        (lambda sim: sim.set(age=sim.age), r'Write sim\["age"\]'),
        (lambda sim: sim.set(age=1, where=sim.uniform()), "must be boolean"),
        (lambda sim: sim.remove(sim.chance(1.2)), "from 0 to 1, not 1.2"),
        (lambda sim: sim.set(age=sim.infector("age")), "only after a transmission"),
        (lambda sim: sim.set(age=sim.degree("home")), "Unknown layer 'home'"),
    ],
)
def test_a_faulty_process_is_named(process, message):
    with pytest.raises(
        (TypeError, ValueError, AttributeError),
        match=f"In '{process.__name__.replace('<lambda>', 'processes item 1')}': .*{message}",
    ):
        build(process)


@pytest.mark.parametrize(
    ("processes", "changes", "message"),
    [
        ([je.arrivals(0.1)], {"newcomers": {"age": 0}}, "no value for 'group'"),
        ([], {"newcomers": {"agee": 0}}, "Did you mean 'age'"),
        ([], {"layers": {"net": LAYER}}, "never resimulated"),
        ([je.resimulate(), je.resimulate()], {"layers": {"net": LAYER}}, "twice in a step"),
        ([je.resimulate], {"layers": {"net": LAYER}}, "call it where you list it"),
        ([je.Transition("s", "i", 0.1)], {}, "inside progression"),
        ([je.progression(je.Transition("s", "i", "rate"))], {"parameters": {"rate": 1.2}}, "from 0 to 1, not 1.2"),
        ([je.progression(je.Transition("s", "i", "rate"))], {"parameters": {"rate": np.nan}}, "not nan"),
        ([je.progression(je.Transition("s", {"i": 0.5, "s": 0.2}, 0.1))], {}, "sum of the shares"),
        ([], {"scenarios": {"more": {"rates": 1}}}, "Did you mean 'rate'"),
        ([], {"scenarios": {"more": {"rate": 1}}}, "would do nothing"),
        ([], {"outputs": {"time": lambda sim: 1}}, "'time' is taken"),
        ([lambda sim: sim.set(age=np.random.default_rng().random(300))], {}, "numpy.random"),
        ([je.departures(0.1), lambda sim: sim.record(x=jnp.mean(sim["age"]))], {}, r"use sim\.count"),
    ],
)
def test_a_faulty_model_is_refused(processes, changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(*processes, **changes)


def test_a_probability_that_leaves_its_range_in_a_run_stops_the_run():
    def rising(sim):
        return sim.set(status="i", where=sim.chance(sim.params.rate * sim.time))

    with pytest.raises(ValueError, match="In 'rising': a probability must be from 0 to 1"):
        je.simulate(build(rising), steps=12)


def test_replace_keeps_the_rest_and_a_parameters_range():
    model = build(parameters={"a": je.probability(0.5), "b": 2}).replace(parameters={"a": 0.7}, steps=9)
    assert dict(model.parameters) == {"a": 0.7, "b": 2} and model.steps == 9
    with pytest.raises(ValueError, match="from 0 to 1"):
        model.replace(parameters={"a": 7})


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        (500, r"Population\(size=500\)"),
        ({"a": [1, 2], "b": [1]}, "lengths differ"),
        ({"a": [1, "x"]}, "only numbers, only booleans or only text"),
        ({"a": 3}, "one value a person"),
        ({}, "needs people"),
    ],
)
def test_a_faulty_population_is_refused(attributes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        je.Population(attributes)


def test_a_sum_that_would_wrap_round_stops_the_run():
    with pytest.raises(ValueError, match="beyond two billion"):
        je.simulate(build(lambda sim: sim.record(cost=sim["age"] * 1_000_000)), steps=2)


def test_a_checkpoint_is_refused_by_a_model_that_it_would_mislead():
    layers = {"net": je.fit_network(PEOPLE, 'edges + nodematch("group")', [100, 60], duration=1)}

    def regroup(sim):
        return sim.set(group="a", where=sim.chance(0.5))

    def trace(sim):
        return sim.record(traced=sim.partners(sim.is_in("i"), within=3))

    def model(*processes):
        return build(*processes, je.resimulate(), layers=layers)

    saved = je.simulate(
        model(regroup, je.departures("rate")), steps=2, scenarios={"stay": {"rate": 0}}, checkpoint=True
    )
    for later, message in ((model(), "'group', which is fixed"), (model(regroup, trace), "did not keep")):
        with pytest.raises(ValueError, match=message):
            je.simulate(later, steps=3, start=saved)
    saved = je.simulate(model(regroup, je.departures("rate")), steps=2, checkpoint=True)
    with pytest.raises(ValueError, match="arrived or left"):
        je.simulate(model(regroup), steps=3, start=saved)
