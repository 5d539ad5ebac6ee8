"""Ties as data: their ages, attributes and draws; ending and suspending them; and the memory of ended ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from tests import laws
from tests.runs.small_models import assert_same, assert_same_series

DURATION, AGES = 5, 12


def pairs(count):
    """People who are tied two by two, the first of each infectious."""
    people = je.Population({"status": ["i", "s"] * count})
    return people, je.fixed_layer(people, np.arange(2 * count).reshape(-1, 2))


def histogram(name, values, ties, cells):
    """Outputs that count ties by a whole number, the last for all the higher ones."""
    return {f"{name}_{k}": ties.count(jnp.minimum(values, cells) == k) for k in range(cells + 1)}


def assert_histogram(runs, name, law, cells, time):
    counts = [runs[f"{name}_{k}"][0, :, time - 1].sum() for k in range(cells + 1)]
    laws.assert_frequencies(counts, [*law.pmf(range(cells)), law.sf(cells - 1)])


@functools.cache
def living():
    """Ties with attributes, which are suspended and ended at random, among people who come and go."""

    def behave(sim):
        ties = sim.ties("net")
        sim = sim.set_ties(ties, seen=ties["seen"] + 1, suspended=ties.chance(sim.params.pause))
        sim = sim.set_ties(ties, kind="steady", where=ties.age >= 2)
        return sim.end_ties(ties, ties.chance(sim.params.end))

    people = je.Population(size=60)
    return je.Model(
        people,
        layers={"net": je.fit_network(people, "edges", [50], DURATION, refine=False)},
        states=["s", "i"],
        parameters={"pause": 0.0, "end": 0.0, "turnover": 0.0, "window": je.Parameter(3, low=0, high=4)},
        tie_attributes={
            "net": {
                "seen": 0,
                "kind": ["new", "steady"],
                "born": lambda sim, ties: sim.time,
                "u": lambda _, t: t.uniform(),
            }
        },
        initial=[je.first_cases("i", count=10)],
        processes=[
            je.departures("turnover"),
            je.arrivals("turnover"),
            je.resimulate(),
            behave,
            je.transmission("s", "i", infectious="i", inf_prob="u"),
        ],
        outputs={
            "ties": lambda sim: sim.ties("net").count(),
            "contacts": lambda sim: sim.degree(),
            "recent": lambda sim: sim.ties("net", within="window").count(),
            "mean_age": lambda sim: (ties := sim.ties("net")).mean(ties.age),
        },
    )


@pytest.mark.parametrize(
    ("formula", "targets"), [("edges", [80]), ("edges + concurrent", [80, 30])], ids=["attributes", "degrees"]
)
def test_ages_are_geometric_from_the_first_step(formula, targets):
    def count_ages(sim):
        return sim.record(**histogram("age", sim.ties("net").age, sim.ties("net"), AGES))

    people = je.Population(size=200)
    layers, steps = {"net": je.fit_network(people, formula, targets, DURATION)}, [je.resimulate(), count_ages]
    runs = je.simulate(
        je.Model(people, layers=layers, states=["s"], initial=steps, processes=steps), steps=9, replicates=300, seed=1
    )
    for time in (1, 2, 9):
        assert_histogram(runs, "age", stats.geom(1 / DURATION, loc=-1), AGES, time)


def test_each_kind_of_tie_starts_with_ages_of_its_own_duration():
    people = je.Population({"group": ["a", "b"] * 100})
    both = 'edges + nodematch("group")'
    layer = je.fit_network(people, both, [120, 70], [3, 12], dissolution=both, refine=False)

    def mean_age(alike, sim):
        ties = sim.ties("net")
        return ties.mean(ties.age, (sim["group"][ties.a] == sim["group"][ties.b]) == alike)

    outputs = {"across": functools.partial(mean_age, False), "within": functools.partial(mean_age, True)}
    model = je.Model(people, layers={"net": layer}, states=["s"], processes=[je.resimulate()], outputs=outputs)
    runs = je.simulate(model, steps=2, replicates=400, seed=1)
    laws.assert_mean(runs["across"][0, :, 0], 2)
    laws.assert_mean(runs["within"][0, :, 0], 11)


def test_draws_for_ties_have_their_laws_and_reach_both_ends():
    def draw(sim):
        ties = sim.ties("net")
        acts = ties.poisson(2.5)
        values = {
            "poisson": acts,
            "thinned": ties.binomial(acts, 0.4),
            "binomial": ties.binomial(6, 0.5),
            "gamma": jnp.floor(ties.draw(jax.random.gamma, 2.0)),
        }
        for name, each in values.items():
            sim = sim.record(**histogram(name, each, ties, 5))
        many, trials = ties.poisson(400.0), ties.binomial(3000, 0.3)
        by_person = ties.sum(acts, per_person=True)
        return sim.record(
            chosen=ties.count(ties.chance(0.3)),
            many=ties.mean(many),
            many_variance=ties.mean((many - 400) ** 2),
            trials=ties.mean(trials),
            trials_variance=ties.mean((trials - 900) ** 2),
            wrong=ties.count((by_person[ties.a] != acts) | (ties.mean(acts, per_person=True)[ties.b] != acts)),
            exposed=ties.count(lambda person, partner: sim.is_in("i")[partner], per_person=True) * sim.is_in("s"),
        )

    people, layer = pairs(500)
    model = je.Model(people, layers={"net": layer}, states=["s", "i"], processes=[draw])
    runs = je.simulate(model, steps=2, replicates=100, seed=1)
    assert_histogram(runs, "poisson", stats.poisson(2.5), 5, 2)
    assert_histogram(runs, "thinned", stats.poisson(1.0), 5, 2)
    assert_histogram(runs, "binomial", stats.binom(6, 0.5), 5, 2)
    cells = -np.diff([*stats.gamma(2).sf(range(6)), 0])
    laws.assert_frequencies([runs[f"gamma_{k}"].sum() for k in range(6)], cells)
    laws.assert_binomial(runs["chosen"].sum(), 50_000, 0.3)
    for name, expected in {"many": 400, "many_variance": 400, "trials": 900, "trials_variance": 630}.items():
        laws.assert_mean(runs[name][0, :, 1], expected)
    assert not runs["wrong"].any() and (runs["exposed"][0, :, 1] == 500).all()


@pytest.mark.parametrize(
    "acts",
    [lambda sim, a, b: jax.random.poisson(sim.key(), 1.0, a.shape), lambda sim, ties: ties.poisson(1.0)],
    ids=["key", "ties"],
)
def test_acts_that_are_drawn_for_transmission_are_independent_between_ties(acts):
    people, layer = pairs(500)
    infection = je.transmission("s", "i", infectious="i", inf_prob=1, act_rate=acts)
    model = je.Model(people, layers={"net": layer}, states=["s", "i"], processes=[infection])
    infections = je.simulate(model, steps=2, replicates=1000, seed=1)["si_flow"][0, :, 1]
    law = stats.binom(500, 1 - np.exp(-1))
    laws.assert_mean(infections, law.mean())
    laws.assert_mean((infections - law.mean()) ** 2, law.var())


def test_attributes_are_set_when_a_tie_forms_and_appear_in_its_spell():
    runs = je.simulate(living(), steps=25, replicates=40, seed=1, histories="spells", params={"turnover": 0.02})
    spells = runs.spells().query("start > 1")
    length = spells["end"] - spells["start"]
    assert (spells["born"] == spells["start"]).all() and (spells["seen"] == length).all()
    assert ((spells["kind"] == "steady") == (length > 2)).all()
    assert stats.kstest(spells["u"], "uniform").pvalue > laws.P_VALUE
    assert not spells.duplicated(["sim", "a", "b", "u"]).any()


def test_a_suspended_tie_is_no_contact_and_goes_on_afterwards():
    scenarios = {"base": {}, "paused": {"pause": {2: 1, 6: 0}}}
    runs = je.simulate(living(), steps=8, replicates=20, seed=1, scenarios=scenarios, histories="spells")
    assert not runs["contacts"][1, :, 1:5].any() and not runs["si_flow"][1, :, 1:5].any()
    assert runs["si_flow"][1, :, 5].any()
    for name in ("ties", "mean_age"):
        np.testing.assert_array_equal(runs[name][0], runs[name][1])
    np.testing.assert_array_equal(runs["contacts"][0, :, 5:], runs["contacts"][1, :, 5:])
    assert set(runs.spells(scenario="paused")["start"]) == {1, 6, 7, 8}


def test_ending_ties_shortens_them_by_the_law_of_two_risks():
    runs = je.simulate(living(), steps=20, replicates=400, seed=1, params={"end": 0.25})
    lasting = (1 - 1 / DURATION) * 0.75
    laws.assert_mean(runs["mean_age"][0, :, -1], lasting / (1 - lasting))


@pytest.mark.parametrize("window", [0, 2, 4])
def test_a_window_holds_the_ties_that_were_present_in_it(window):
    runs = je.simulate(living(), steps=20, replicates=10, seed=1, histories="spells", params={"window": window})
    spells = runs.spells()
    for time in (1, 2, 3, 11, 20):
        inside = (spells["start"] <= time) & (spells["end"] > time - window)
        assert inside.groupby(spells["sim"]).sum().tolist() == runs["recent"][0, :, time - 1].tolist()


def test_a_computed_window_equals_the_plain_one_and_keeps_to_its_most():
    people = je.Population({"status": ["i"] * 10 + ["s"] * 90})
    model = je.Model(
        people,
        layers={"net": je.fit_network(people, "edges", [60], 2)},
        states=["s", "i"],
        parameters={"days": 4},
        processes=[je.resimulate()],
        outputs={
            "plain": lambda sim: sim.partners(sim.is_in("i"), within=3),
            "computed": lambda sim: sim.partners(sim.is_in("i"), within=sim.params.days - 1, most=5),
        },
    )
    runs = je.simulate(model, steps=12, replicates=4, seed=1)
    assert (runs["computed"] == runs["plain"]).all() and (runs["plain"][..., -1] > runs["plain"][..., 0]).all()
    with pytest.raises(ValueError, match="a window must be from 0 to 5"):
        je.simulate(model, steps=12, replicates=4, params={"days": 7})


def test_a_window_beyond_its_stated_most_is_refused():
    with pytest.raises(ValueError, match="window.*4"):
        je.simulate(living(), steps=3, params={"window": 5})


def test_ties_continue_from_a_saved_checkpoint_as_if_never_stopped(tmp_path):
    call = {"replicates": 6, "seed": 1, "params": {"turnover": 0.02, "pause": 0.3, "end": 0.05}, "checkpoint": True}
    whole = je.simulate(living(), steps=24, **call)
    je.simulate(living(), steps=12, **call).checkpoint.save(tmp_path / "half")
    rest = je.simulate(living(), steps=24, start=je.load(tmp_path / "half"), checkpoint=True)
    assert_same(rest.to_frame(), whole.to_frame().query("time > 12").reset_index(drop=True))
    assert {"seen", "kind", "born", "u", "suspended"} <= set(pd.read_parquet(tmp_path / "half" / "state_ties.parquet"))


def test_results_with_ties_do_not_depend_on_the_batch():
    call = {"steps": 15, "replicates": 6, "seed": 1, "params": {"turnover": 0.02, "pause": 0.3, "end": 0.05}}
    assert_same_series(je.simulate(living(), **call), je.simulate(living(), batch_size=1, **call))


def test_the_window_of_epimodel_is_one_step_shorter_before_resimulating():
    """A tie last present at step 2 is in EpiModel's list with `truncate = 3` until step 5."""

    def trace(name, within):
        return lambda sim: sim.record(**{name: sim.partners(sim.is_in("i"), within=within)})

    people = je.Population({"status": ["i", "s", "s", "s"]})
    layer = je.recorded_layer(people, pd.DataFrame({"time": [2, 9], "a": [0, 2], "b": [1, 3]}))
    processes = [trace("before", 3), trace("shorter", 2), je.resimulate(), trace("after", 3)]
    runs = je.simulate(je.Model(people, layers={"net": layer}, states=["s", "i"], processes=processes), steps=9)
    last = {name: np.flatnonzero(runs[name][0, 0])[-1] + 1 for name in ("before", "shorter", "after")}
    assert last == {"before": 6, "shorter": 5, "after": 5}


def test_the_monitor_shows_the_ties_of_the_ineligible_until_they_are_ended():
    def isolate(sim):
        sim, ties = sim.set(free=sim.is_in("s")), sim.ties("net")
        return sim.end_ties(ties, (sim.params.end > 0) & ~(sim["free"][ties.a] & sim["free"][ties.b]))

    people = je.Population({"free": [True] * 100})
    model = je.Model(
        people,
        layers={"net": je.fit_network(people, "edges", [100], 20, eligible="free", refine=False)},
        states=["s", "i"],
        parameters={"end": 0},
        initial=[je.first_cases("i", count=30)],
        processes=[isolate, je.resimulate(), je.transmission("s", "i", infectious="i", inf_prob=0.5)],
        outputs={"ties": lambda sim: sim.ties("net").count()},
    )
    runs = je.simulate(model, steps=4, replicates=10, seed=1, monitor="edges", scenarios=je.sweep(end=[0, 1]))
    np.testing.assert_array_equal(runs["net.edges"], runs["ties"])
    assert runs["si_flow"][0].sum(1).all() and not runs["si_flow"][1].any()


def stale(sim):
    ties = sim.ties("net")
    return je.resimulate()(sim).end_ties(ties, ties.age > 3)


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (lambda sim: sim.record(x=sim.ties("net").age.mean()), "ties.mean"),
        (lambda sim: sim.record(x=sim.ties("nte").count()), "Did you mean 'net'"),
        (lambda sim: sim.record(x=sim.ties("net").count(sim.is_in("s"))), r"take it at an end"),
        (lambda sim: sim.record(x=sim.ties("net").age), "per_person=True"),
        (lambda sim: sim.record(x=sim.ties("net", within="days").count()), "declared with its most"),
        (lambda sim: sim.set_ties(sim.ties("net"), acts=1), "attribute of the ties"),
        (stale, "has moved on"),
    ],
)
def test_mistakes_with_ties_are_explained(process, message):
    processes = [process] if process is stale else [je.resimulate(), process]
    with pytest.raises((ValueError, TypeError), match=message):
        je.Model(living().population, layers=living().layers, states=["s"], parameters={"days": 3}, processes=processes)


@pytest.mark.parametrize("before", [True, False])
def test_a_tie_that_is_ended_was_last_present_in_the_step_before_wherever_resimulate_comes(before):
    people = je.Population(size=4)
    layers = {"net": je.recorded_layer(people, pd.DataFrame({"time": range(1, 9), "a": 0, "b": 1}))}

    def part(sim):
        return sim.end_ties(ties := sim.ties("net"), (sim.time == 5) & (ties.a >= 0))

    outputs = {"now": lambda sim: sim.ties("net").count(), "lately": lambda sim: sim.ties("net", within=1).count()}
    processes = [part, je.resimulate()][:: 1 if before else -1]
    runs = je.simulate(je.Model(people, layers=layers, states=["s"], processes=processes, outputs=outputs), steps=7)
    assert (runs["now"].sum(), runs["lately"].sum()) == (4, 5)
