"""Counts within groups against pandas, and sampling by priority or weight against its exact law."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.laws import assert_frequencies

SIZE = 9000  # enough for the few in a mask to be picked out


def last_people(people, process, attributes, replicates=1, **more):
    model = je.Model(
        people, states=["s", "i"], processes=[*more.pop("before", []), process], attributes=attributes, **more
    )
    runs = je.simulate(model, steps=2, replicates=replicates, histories="people")
    return runs.people()


@pytest.mark.parametrize("open_", [False, True])
def test_counts_sums_and_means_within_groups_are_those_of_pandas(open_):
    rng = np.random.default_rng(1)
    school = rng.integers(-1, 40, SIZE)
    columns = {"school": school, "code": np.where(school < 0, -5, school * 1_000_003), "x": rng.normal(size=SIZE)}
    people = je.Population(columns | {"name": school.astype(str), "k": rng.integers(-3, 9, SIZE)})
    ways = {"school": "school", "code": "code", "name": "name"}

    def tally(sim):
        few, many = sim["x"] > 2.5, sim["x"] > 0
        return sim.set(
            **{f"few_{way}": sim.count(few, within=way) for way in ways},
            many=sim.count(many, within=sim["school"] * 1.0),
            none=sim.count(sim["x"] > 99, within="school"),
            k_sum=sim.sum(sim["k"], few, within="code"),
            x_mean=sim.mean(sim["x"], within="school"),
        )

    def turnover(sim):
        return sim.remove(sim.chance(0.1)).add(50, school=3, code=3_000_009, name="3", x=3.0, k=1)

    attributes = {f"few_{way}": 0 for way in ways} | {"many": 0, "none": 1, "k_sum": 0, "x_mean": 0.0}
    found = last_people(people, tally, attributes, before=[turnover] * open_)
    group = found["school"].where(found["school"] >= 0)

    def within(values, how="sum"):
        return values.groupby(group).transform(how)

    for way in ways:
        assert found[f"few_{way}"].tolist() == within(found["x"] > 2.5).fillna(0).tolist()
    assert found["many"].tolist() == within(found["x"] > 0).fillna(0).tolist()
    assert found["k_sum"].tolist() == within(found["k"] * (found["x"] > 2.5)).fillna(0).tolist()
    assert not found["none"].any()
    np.testing.assert_allclose(found["x_mean"], within(found["x"], "mean"), atol=1e-5)


@pytest.mark.parametrize("pretend", [False, True])
def test_the_highest_go_first_and_draws_follow_their_weights(pretend, accelerator):
    if pretend:
        accelerator()
    weight = np.array([1.0, 2, 3, 4, 0, 50])
    people = je.Population({"age": [-2.5, 0.0, -0.0, 0.0, 80.5, 90], "weight": weight, "rank": [1, 1, 1, -7, 1, 5]})

    def choose(sim):
        some = sim["age"] < 85
        return sim.set(
            oldest=sim.sample(2, some, priority=sim["age"]),
            weighed=sim.sample(2, some, weights="weight"),
            both=sim.sample(2, priority="rank", weights=sim["weight"]),
            all=sim.sample(9, some, priority="age", weights="weight"),
            nobody=sim.sample(0, priority="age"),
        )

    names = ["oldest", "weighed", "both", "all", "nobody"]
    found = last_people(people, choose, dict.fromkeys(names, False), replicates=4000)
    sets = {
        name: pd.Series([tuple(np.flatnonzero(x)) for x in found[name].to_numpy().reshape(-1, 6)]).value_counts()
        for name in names
    }
    one_by_one = {
        (i, j): weight[i] * weight[j] / 10 * (1 / (10 - weight[i]) + 1 / (10 - weight[j]))
        for i, j in itertools.combinations(range(4), 2)
    }
    laws = {"oldest": {(i, 4): 1 for i in (1, 2, 3)}, "weighed": one_by_one, "both": {(i, 5): i + 1 for i in range(3)}}
    for name, law in laws.items():
        assert set(sets[name].index) == set(law)
        assert_frequencies([sets[name][key] for key in law], list(law.values()))
    assert (list(sets["all"].index), list(sets["nobody"].index)) == ([(0, 1, 2, 3)], [()])


def test_bad_groups_priorities_and_weights_are_named():
    def process(sim):
        x, case = sim["x"], sim.params.case
        chosen = sim.sample(1, priority=jnp.where(case == 1, jnp.nan, x), weights=jnp.where(case == 2, -x, x))
        return sim.record(n=chosen & (sim.count(within=jnp.where(case == 3, x, 0)) > 0))

    model = je.Model(je.Population({"x": [0.5, 1]}), states=["s"], processes=[process], parameters={"case": 0})
    for case, message in enumerate(["priority was NaN", "weight must be at least 0", "levels or whole numbers"], 1):
        with pytest.raises(ValueError, match=message):
            je.simulate(model, steps=2, params={"case": case})
