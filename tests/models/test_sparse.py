"""Work that follows the outbreak, against passes over everybody: exactly where the draws are the same, else by law."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxepi as je
from jaxepi.arrays.faults import Faults
from jaxepi.engine import engine
from jaxepi.engine.model import blueprint_of
from jaxepi.network.layer import People, Setting, rule_of
from tests import laws
from tests.runs.small_models import assert_same, assert_same_series

SIZE, INFECTIOUS = 240, 8
PEOPLE = je.Population(
    {
        "home": np.arange(SIZE) // 4,
        "school": np.arange(SIZE) % 12,
        "group": np.where(np.arange(SIZE) % 5 < 2, "a", "b"),
        "status": np.where(np.arange(SIZE) < INFECTIOUS, "i", "s"),
    }
)
# A ring, and one person with a tie to half of the others.
TIES = np.array([(k, (k + 9) % SIZE) for k in range(SIZE)] + [(0, k) for k in range(20, 140)])


@pytest.fixture
def as_if_large(monkeypatch):
    """Has small models take the ways that large ones do."""
    monkeypatch.setattr("jaxepi.arrays.sparse._MOST_DENSE", 0)
    monkeypatch.setattr("jaxepi.processes.on_demand._MOST_IN_ONE_STREAM", 0)
    monkeypatch.setattr("jaxepi.network.sampling.personal._LARGE", 0)
    monkeypatch.setattr(engine, "_kept", [])


@functools.cache
def brief():
    """A one-step layer, and the probability of a tie for each pair."""
    layer = je.fit_network(PEOPLE, 'edges + nodefactor("group") + nodematch("school")', [900, 900, 400], 1)
    (edges, in_b, together), b, school = layer.coefficients, PEOPLE["group"] == "b", PEOPLE["school"]
    return layer, expit(edges + in_b * (1 * b[:, None] + b) + together * (school[:, None] == school))


def city():
    """Two diseases on a layer of each kind, with rates, stays, a function of both ends, and tracing."""

    def trace(sim):
        found = sim.is_in("i") & (sim.time_in_state == 2)
        traced = sim.partners(found, within=3)
        missed = sim.is_in("e", "i") & found[sim["source"]] & (sim.time - sim["since"] <= 3) & ~traced
        return sim.set(isolated=True, where=sim.sample(3, traced)).record(traced=traced, missed=missed)

    def note(sim):
        return sim.set(source=sim.infector("slot_id"), since=sim.time, where=sim.just_infected)

    def free(sim, infector, infected):
        return 1.0 * ~(sim["isolated"][infector] | sim["isolated"][infected])

    layers = {"home": je.household_layer(PEOPLE, "home"), "fixed": je.fixed_layer(PEOPLE, TIES), "brief": brief()[0]}
    return je.Model(
        PEOPLE.assign(slot_id=np.arange(SIZE)),
        layers=layers | {"lasting": je.fit_network(PEOPLE, "edges", [200], 5, refine=False)},
        states={"status": ["s", "e", "i", "r"], "cold": ["s", "i"]},
        attributes={"isolated": False, "source": 0, "since": -9},
        initial=[je.first_cases("i", count=5, disease="cold")],
        processes=[
            je.resimulate(),
            je.transmission("s", "e", infectious="i", inf_prob=0.04, contact_prob={"brief": free}),
            note,
            je.transmission("s", "i", infectious="i", inf_prob=0.02, layers=["brief", "home"], disease="cold"),
            je.progression(je.Transition("e", "i", 0.5), je.Transition("i", "r", stay={3: 0.5, 5: None})),
            trace,
        ],
        steps=14,
    )


def test_a_fixed_tie_transmits_with_its_own_probability_whether_or_not_a_bound_rules_others_out():
    def model(inf_prob):
        infect = je.transmission("s", "e", infectious="i", inf_prob=inf_prob)
        return je.Model(PEOPLE, layers={"x": je.fixed_layer(PEOPLE, TIES)}, states=["s", "e", "i"], processes=[infect])

    options = {"steps": 2, "replicates": 2000, "histories": "transmissions"}
    bounded, unbounded = (je.simulate(model(x), **options).transmissions() for x in (0.03, lambda sim, a, b: 0.03))
    assert_same(bounded, unbounded)
    at_risk = {(a, b) for pair in TIES for a, b in (pair, pair[::-1]) if a < INFECTIOUS <= b}
    counts = bounded.groupby(["infector", "infected"]).size()
    assert set(counts.index) == at_risk
    laws.assert_binomial(counts.sum(), 2000 * len(at_risk), 0.03)
    laws.assert_frequencies(counts, np.ones(len(counts)))


@pytest.mark.parametrize("large", [True, pytest.param(False, marks=pytest.mark.long)])
def test_infection_and_tracing_on_a_one_step_layer_have_their_exact_joint_law(large, request):
    if large:
        request.getfixturevalue("as_if_large")
    (layer, tie), named, chance, runs = brief(), [0, 1, 2, 100, 101], 0.3, 1500

    def trace(sim):
        asked = np.isin(np.arange(SIZE), named) & (sim.time == 4)
        return sim.set(traced=sim.partners(asked, within=2))

    processes = [je.resimulate(), je.transmission("s", "e", infectious="i", inf_prob=chance), trace]
    model = je.Model(
        PEOPLE, layers={"x": layer}, states=["s", "e", "i"], attributes={"traced": False}, processes=processes
    )
    assert bool(blueprint_of(model).unbuilt) == large
    people = je.simulate(model, steps=4, replicates=runs, histories="people").people()
    # Each of the others has ties of their own in steps 2, 3 and 4, so their fates are independent.
    escapes, alone = (1 - chance * tie[:INFECTIOUS]) ** 3, ((1 - tie[named]) ** 3).prod(0)
    well, well_alone = escapes.prod(0), escapes[3:].prod(0) * alone
    law = np.array([well_alone, well - well_alone, alone - well_alone, 1 - well - alone + well_alone])
    others = np.setdiff1d(np.arange(INFECTIOUS, SIZE), named)
    fate = (2 * (people["status"] == "e") + people["traced"]).to_numpy().reshape(runs, SIZE)
    for some in np.split(others[np.argsort(law[3, others])], 2):
        laws.assert_frequencies(np.bincount(fate[:, some].ravel()), law[:, some].mean(1))


@pytest.mark.long
def test_a_small_layer_in_one_stream_has_the_law_of_its_ties_and_records_those_that_transmitted():
    (layer, tie), runs = brief(), 500
    processes = [je.resimulate(), je.transmission("s", "e", infectious="i", inf_prob=0.2, contact_prob=0.5)]
    model = je.Model(PEOPLE, layers={"x": layer}, states=["s", "e", "i"], processes=processes)
    found = je.simulate(model, steps=2, replicates=runs, histories=["transmissions", "spells"])
    risk = 1 - (1 - 0.1 * tie[:INFECTIOUS, INFECTIOUS:]).prod(0)
    assert abs(found["se_flow"].sum() - runs * risk.sum()) <= laws.Z * np.sqrt(runs * (risk * (1 - risk)).sum())
    ties = found.spells().query("start <= 2 < end").rename(columns={"a": "infector", "b": "infected"})
    assert len(found.transmissions().merge(ties, on=["sim", "infector", "infected"])) == found["se_flow"].sum()


@pytest.mark.long
def test_selections_give_the_very_runs_of_passes_over_everybody_and_trace_the_ties_that_transmitted(
    as_if_large, monkeypatch, accelerator
):
    model, options = city(), {"replicates": 6, "seed": 3, "histories": "transmissions", "checkpoint": True}
    assert blueprint_of(model).unbuilt == {"home", "fixed", "brief"}
    whole = je.simulate(model, **options)
    assert set(whole.transmissions()["layer"]) == set(model.layers)
    assert whole["traced"].sum() > 0 and not whole["missed"].any()

    stopped = je.simulate(model, steps=6, **options)
    later = je.simulate(model, start=stopped, **options)
    assert_same(
        pd.concat([stopped.to_frame(), later.to_frame()]).sort_values(["sim", "time"], ignore_index=True),
        whole.to_frame(),
    )

    # An accelerator takes every person and every tie at once.
    accelerator()
    dense = je.simulate(model, **options | {"checkpoint": False})
    assert_same_series(dense, whole)
    assert_same(dense.transmissions(), whole.transmissions())


@pytest.mark.long
@pytest.mark.optimised
def test_layers_on_demand_give_the_law_of_built_ones(request):
    built = city()
    assert "brief" not in blueprint_of(built).unbuilt
    runs = [je.simulate(built, replicates=2000, seed=1)]
    request.getfixturevalue("as_if_large")
    runs.append(je.simulate(city(), replicates=2000, seed=2))
    for name in ("se_flow", "cold_si_flow", "traced"):
        laws.assert_same_law(*(each[name].sum(-1).ravel() for each in runs))


def test_a_large_group_without_ties_adds_no_candidates():
    def candidates(cabin_of_crew):
        person, crew = np.arange(900), np.arange(900) >= 600
        people = je.Population({"crew": crew, "cabin": np.where(crew, cabin_of_crew(person), person // 2)})
        layer = je.fit_network(
            people, 'edges + nodematch("cabin") + offset(nodefactor("crew"))', [1500, 290], 1, offsets=[-np.inf]
        )
        (dynamics,) = blueprint_of(je.models.si(layer, inf_prob=0.1, infected=1)).dynamics.values()
        return dynamics.independent.fixed.expected

    assert candidates(lambda person: -1) <= candidates(lambda person: person)


def test_a_draw_with_degree_terms_reads_each_offer_as_it_is_now_though_the_people_never_change():
    people = je.Population(size=500)
    layer = je.fit_network(people, "edges + isolates", [150, 240], duration=25, refine=False)
    proposal = rule_of(layer).dynamics(Setting(people)).formation.proposal
    (part,), slot = proposal.odds.parts, np.arange(500, dtype=np.int32)
    (name,), offer = part.feature.attributes, slot % 2
    now = People(slot >= 0, {name: offer}, {name: part.feature.values[0]}, slot)
    found = proposal.source(now, Faults()).log_odds(slot, slot)
    assert proposal.fixed is not None
    np.testing.assert_allclose(found, proposal.odds.constant + 2 * part.table[offer], rtol=1e-5)
