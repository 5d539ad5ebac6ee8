"""A layer that is off has no contacts, whatever its kind, and its lasting ties wait."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.laws import assert_mean

SIZE, OFF, STEPS = 3000, [1, 5, 6, 7], 11
SCENARIOS = {"open": {}, "closed": {"on": {1: 0, 2: 1, "2026-01-05": 0, "2026-01-08": 1}}}
PEOPLE = je.Population({"home": np.arange(SIZE) // 3, "index": np.arange(SIZE) % 10 == 0})


def recording():
    rng = np.random.default_rng(0)
    a, start = rng.choice(SIZE - 1, 900, replace=False), rng.integers(1, STEPS, 900)
    rows = [(time + lag, x, x + 1) for x, time in zip(a, start, strict=True) for lag in range(2)]
    return je.recorded_layer(PEOPLE, pd.DataFrame(rows, columns=["time", "a", "b"]))


LAYERS = {
    "households": lambda: je.household_layer(PEOPLE, "home"),
    "on demand": lambda: je.fit_network(PEOPLE, "edges", [9000], 1),
    "lasting": lambda: je.fit_network(PEOPLE, "edges", [1500], 3),
    "recorded": recording,
}


def model(layer, **more):
    def trace(sim):
        return sim.set(traced=sim.partners(sim["index"], within=2), hit=sim.just_infected).set(status="s")

    return je.Model(
        PEOPLE,
        layers={"net": layer},
        layers_on={"net": "on"},
        parameters={"on": 1},
        states=["s", "e", "i"],
        attributes={"traced": False, "hit": False},
        processes=[
            je.resimulate(),
            lambda sim: sim.set(status="i", where=sim["index"]),
            je.transmission("s", "e", infectious="i", inf_prob=1),
            trace,
        ],
        outputs={"traced": je.count(where="traced")},
        steps=STEPS,
        start_date="2026-01-01",
    ).replace(**more)


@pytest.mark.parametrize("kind", LAYERS)
def test_nothing_crosses_a_layer_that_is_off_and_tracing_finds_only_true_contacts(kind):
    steps = range(2, STEPS + 1)
    runs = je.simulate(model(LAYERS[kind]()), scenarios=SCENARIOS, replicates=1, histories="people", people_at=steps)
    people = runs.people(scenario="closed")
    hit, traced = (
        people.pivot(index="time", columns="id", values=x).loc[:, ~PEOPLE["index"]] for x in ("hit", "traced")
    )
    assert hit.any(axis=1).tolist() == [time not in OFF for time in steps]
    # Every tie of an index case transmits, so those who are traced are those who were hit in the window.
    assert (traced == (hit.rolling(3, min_periods=1).max() > 0)).all(axis=None)
    assert runs["se_flow"][0, 0, 1:].all()


def test_lasting_ties_wait_and_then_go_on_as_if_no_time_had_passed():
    layer = LAYERS["lasting"]()
    built = model(layer, processes=[je.resimulate(dissolution="ending")], parameters={"ending": 1.0})
    built = built.replace(outputs={"ties": lambda sim: sim.ties("net").count()})
    runs = je.simulate(built, scenarios={"closed": SCENARIOS["closed"]}, replicates=40, histories="spells")
    ties = runs["ties"][0]
    assert (ties[:, np.array(OFF) - 1] == 0).all()
    assert_mean(ties[:, 7], 1500)
    spells = runs.spells()
    before, after = (spells[(spells.start <= t) & (t < spells.end)].set_index(["sim", "a", "b"]).index for t in (4, 8))
    assert_mean(pd.Series(before.isin(after)).groupby(before.get_level_values("sim")).mean(), 2 / 3)
    assert runs.drift()["time"].tolist() == [4, 8, 11] and (runs.drift()["z"].abs() < 4).all()


def test_a_switch_is_checked():
    layer = LAYERS["households"]()
    with pytest.raises(ValueError, match="layer in layers_on"):
        model(layer, layers_on={"nett": 1})
    with pytest.raises(ValueError, match="layers_on="):
        je.simulate(model(layer), scenarios={"closed": {"net": 0}})
    with pytest.raises(ValueError, match="on or off"):
        je.simulate(model(layer, processes=[]), params={"on": 0.5})


def test_a_diagnosis_measures_layers_that_are_off_and_replicates_that_are_over():
    built = model(
        LAYERS["lasting"](), processes=[je.resimulate()], parameters={"on": 0}, stop_when=lambda sim: sim.time > 2
    )
    edges = je.diagnose(built, replicates=8, steps=10).formation.loc["edges"]
    assert edges["target"] == 1500 and abs(edges["mean"] - 1500) < 4 * np.sqrt(1500 / 8)
