"""Open populations."""

import itertools

import numpy as np
import pytest

import jaxepi as je
from tests import laws


def vital(people, layer, **more):
    processes = [je.departures("death"), je.arrivals("birth"), je.resimulate()]
    parameters = {"death": 0.005, "birth": 0.005}
    return je.Model(people, layers={"net": layer}, states=["s"], parameters=parameters, processes=processes, **more)


@pytest.fixture(scope="module")
def turnover():
    people = je.Population(size=300)
    return vital(people, je.fit_network(people, "edges", [300], 20, departure_rate=0.005))


@pytest.mark.long
@pytest.mark.optimised
def test_balanced_births_and_deaths_keep_the_mean_degree(turnover):
    """Ties are Poisson. A step changes 30 of them and 3 people, so ties less people have a variance of 330."""
    frame = je.simulate(turnover, steps=600, replicates=64, seed=1, monitor="meandeg").to_frame()
    error = laws.error_of_long_run_mean(2 * np.sqrt(330) / 300, 20, 500, 64)
    assert frame.loc[frame["time"] > 100, "net.meandeg"].mean() == pytest.approx(2, abs=laws.Z * error)
    laws.assert_binomial(frame["d_flow"].sum(), frame.loc[frame["time"] < 600, "num"].sum(), 0.005)


@pytest.mark.long
@pytest.mark.optimised
def test_a_population_may_triple_or_die_out_and_growing_the_capacity_changes_no_result(turnover):
    options = {"steps": 100, "replicates": 64, "seed": 1, "monitor": "edges + meandeg"}
    before = je.simulate(turnover, **options, scenarios={"steady": {}}).to_frame()
    scenarios = {"steady": {}, "triples": {"birth": 0.0162}, "dies": {"death": 0.3}}
    frame = je.simulate(turnover, **options, scenarios=scenarios).to_frame()
    assert frame.query("scenario == 'steady'").iloc[:, 1:].equals(before.iloc[:, 1:])
    last = frame[frame["time"] == 100].set_index("scenario")
    laws.assert_mean(last.loc["triples", "num"], 300 * (0.995 * 1.0162) ** 99)
    assert not last.loc["dies", ["num", "s_num", "net.edges"]].any(axis=None)
    assert frame.drop(columns="net.meandeg").notna().all(axis=None)


def test_growth_beyond_memory_is_refused():
    model = je.Model(je.Population(size=10), states=["s"], processes=[lambda sim: sim.add(500_000_000)])
    with pytest.raises(MemoryError, match="'people'.*would not fit"):
        je.simulate(model, steps=4)


@pytest.mark.long
def test_people_who_may_not_form_ties_leave_the_others_mean_degree_unchanged():
    people = je.Population({"adult": np.ones(300, bool)})

    def children_arrive(sim):
        return sim.add(60 * (sim.time == 2))

    model = je.Model(
        people,
        layers={"net": je.fit_network(people, "edges", [300], 5, eligible="adult")},
        states=["s"],
        newcomers={"adult": False},
        processes=[children_arrive, je.resimulate()],
        outputs={"degree": je.mean(lambda sim: sim.degree())},
    )
    last = je.simulate(model, steps=40, replicates=400, seed=1, by="adult").to_frame().query("time == 40")
    assert (last["num_False"] == 60).all() and (last["degree_False"] == 0).all()
    laws.assert_mean(last["degree_True"], 2)


def test_newcomers_in_reused_slots_have_new_ids_and_inherit_nothing():
    people = je.Population({"mark": np.arange(50) + 100})

    def replace_two(sim):
        now = sim.time == 5
        return sim.remove(now & ((sim.ids == 0) | (sim.ids == 10))).add(2 * now)

    model = je.Model(
        people,
        layers={"net": je.fit_network(people, "edges", [200], 8)},
        states=["s", "i"],
        attributes={"low": lambda sim: sim.chance(1, where=sim["mark"] < 0), "others": lambda sim: sim.count()},
        newcomers={"mark": lambda sim: sim["mark"] - 1},
        initial=[lambda sim: sim.set(status="i")],
        processes=[je.resimulate(), replace_two],
    )
    runs = je.simulate(model, steps=30, replicates=8, seed=1, histories=["spells", "people"])
    for _, last in runs.people().groupby("sim"):
        assert sorted(last["id"]) == [*range(1, 10), *range(11, 52)]
        assert last.query("id >= 50")[["status", "mark", "low", "others"]].values.tolist() == [["s", -1, True, 48]] * 2
    spells = runs.spells()
    assert spells.query("a in (0, 10) or b in (0, 10)")["end"].max() == 5
    assert spells.query("b >= 50")["start"].min() == 6
    assert spells.query("start > 5 and (a == 49 or b == 49)")["sim"].nunique() == 8


def test_households_stay_complete_cliques_through_births_deaths_and_moves():
    people = je.Population({"household": np.arange(24) // 3})

    def twins(sim):
        return sim.add(2, household=sim.time % 8)

    def move(sim):
        return sim.set(household=sim["household"][sim.pick()], where=sim.chance(0.1))

    model = je.Model(
        people,
        layers={"home": je.household_layer(people)},
        states=["s"],
        newcomers={"household": -1},
        processes=[je.departures(0.1), twins, move, je.arrivals(0.02)],
    )
    runs = je.simulate(model, steps=15, replicates=4, seed=1, histories="spells", people_at=range(1, 16))
    for (sim, time), present in runs.people().groupby(["sim", "time"]):
        homes = present[present["household"] >= 0].groupby("household")["id"]
        expected = [pair for _, ids in homes for pair in itertools.combinations(sorted(ids), 2)]
        ties = runs.spells().query(f"sim == {sim} and start <= {time} < end")
        assert sorted(zip(ties["a"], ties["b"], strict=True)) == sorted(expected)


def test_a_birth_into_the_last_household_before_any_death_gets_its_ties():
    people = je.Population({"household": np.arange(9) // 3})
    layers = {"home": je.household_layer(people)}
    model = je.Model(people, layers=layers, states=["s"], processes=[lambda sim: sim.add(1, household=2)])
    assert je.simulate(model, steps=4, monitor="edges")["home.edges"].ravel().tolist() == [9, 12, 16, 21]


@pytest.mark.optimised
@pytest.mark.long
def test_a_tiny_death_rate_is_that_rate():
    model = je.Model(je.Population(size=50_000), states=["s"], processes=[je.departures(3.2e-7)])
    frame = je.simulate(model, steps=2001, replicates=64, seed=1, outputs=["d_flow", "num"]).to_frame()
    # About 2,000 deaths: a float32 uniform, which gives 3.6e-7, would be five standard errors off.
    laws.assert_binomial(frame["d_flow"].sum(), frame.loc[frame["time"] < 2001, "num"].astype(int).sum(), 3.2e-7)


def test_ageing_takes_a_number_from_a_table():
    je.ageing(steps_per_year=np.int64(52))
    for wrong in (0, True, "52", 10_001):
        with pytest.raises(ValueError, match="steps_per_year must be"):
            je.ageing(steps_per_year=wrong)


def test_ages_do_not_drift_and_pick_their_rate_from_the_table():
    processes = [je.ageing(steps_per_year=365), je.departures([0] * 90 + [1], by="age")]
    model = je.Model(je.Population({"age": [0, 30.3, 80]}), states=["s"], processes=processes)
    people = je.simulate(model, steps=3651, people_at=[3650, 3651]).people().set_index(["time", "id"])["age"]
    assert people[3650].index.tolist() == [0, 1, 2]
    assert people[3651].tolist() == [10, pytest.approx(40.3, abs=1e-4)]
