"""Layers in a population that changes: the check of every run, kept degrees, and refitting."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.laws import assert_mean

STILL = {"states": ["s"]}


def two_groups(each):
    return je.Population({"group": np.repeat(["a", "b"], each)})


def growing(layer, steps=150):
    """200 + 200 people, to whom 600 of the first group are added by step 31."""

    def arrive(sim):
        return sim.add(20 * (sim.time <= 31))

    processes = [arrive, je.resimulate()]
    options = {"newcomers": {"group": "a"}, "steps": steps}
    return je.Model(layer.population, layers={"net": layer}, processes=processes, **STILL, **options)


def replaced(layer, rate, steps):
    """A share of the people is replaced in each step by others of the same groups."""

    def turnover(sim):
        for level in "ab":
            leaving = (sim["group"] == level) & sim.chance(rate)
            number = sim.count(leaving)
            sim = sim.remove(leaving).add(number, group=level)
        return sim

    processes, options = [turnover, je.resimulate()], {"newcomers": {"group": "a"}, "steps": steps}
    return je.Model(layer.population, layers={"net": layer}, processes=processes, **STILL, **options)


def late(runs, name):
    return runs[name][0, :, -50:].mean(1)


def test_a_drift_is_noted_once_and_the_note_can_be_turned_off(notes):
    layer = je.fit_network(two_groups(200), 'edges + nodematch("group")', [160, 0], 10)
    runs = je.simulate(growing(layer), replicates=32, monitor="edges")
    (note,) = [text for text in notes if "drifted" in text]
    assert "'net'" in note and "refit" in note and "keep_degree" in note and "note_drift=False" in note
    table = runs.drift().set_index(["time", "statistic"])
    assert table.loc[(150, "edges"), "target"] == pytest.approx(400)
    assert table.loc[(150, "edges"), "mean"] == pytest.approx(runs["net.edges"][0, :, -1].mean())
    # The odds fall by 400 / 1000, and the pairs between the groups rise fourfold.
    assert_mean(late(runs, "net.edges"), 256)
    notes.clear()
    quiet = je.simulate(growing(layer), replicates=32, monitor="edges", note_drift=False, batch_size=8)
    assert not [text for text in notes if "drifted" in text]
    pd.testing.assert_frame_equal(quiet.drift(), runs.drift())


def test_a_target_of_zero_that_people_age_into_is_not_sent_to_refit(notes):
    layer = je.fit_network(two_groups(200), 'edges + nodefactor("group")', [100, 0], 1000)
    processes = [lambda sim: sim.set(group="b", where=sim.chance(0.01)), je.resimulate()]
    je.simulate(
        je.Model(layer.population, layers={"net": layer}, processes=processes, **STILL), steps=12, replicates=32
    )
    (note,) = [text for text in notes if "drifted" in text]
    assert "nodefactor.group.b" in note and "end_ties" in note and "refit" not in note


def test_keep_degree_keeps_the_mean_degree(notes):
    layer = je.fit_network(two_groups(200), 'edges + nodematch("group")', [160, 0], 10, keep_degree=True)
    runs = je.simulate(growing(layer), replicates=32, monitor="edges")
    assert_mean(late(runs, "net.edges"), 400)
    assert not [text for text in notes if "drifted" in text]


@pytest.mark.long
@pytest.mark.parametrize("duration", [1, 10])
def test_keep_degree_by_an_attribute_keeps_that_of_each_level(duration, notes):
    formula = 'edges + nodefactor("group")'
    layer = je.fit_network(two_groups(200), formula, [200, 320], duration, keep_degree="group")
    runs = je.simulate(growing(layer), replicates=32, monitor='nodefactor("group", levels = TRUE)')
    assert_mean(late(runs, "net.nodefactor.group.a") / 800, 0.4)
    assert_mean(late(runs, "net.nodefactor.group.b") / 200, 1.6)
    np.testing.assert_allclose(runs.drift().query("time == 150")["target"], [320, 320], rtol=0.01)
    assert not [text for text in notes if "drifted" in text]


def test_a_layer_that_is_never_built_is_checked_by_its_expectation(notes):
    layer = je.fit_network(two_groups(200), 'edges + nodematch("group")', [160, 0], 1)
    model = growing(layer, 60)
    processes = [*model.processes, je.transmission("s", "i", infectious="i", inf_prob=0.1)]
    table = je.simulate(model.replace(states=["s", "i"], processes=processes)).drift()
    assert table.query("time == 60")["mean"].tolist() == pytest.approx([256, 0], rel=0.005)
    assert [text for text in notes if "drifted" in text]


def test_departures_at_a_rate_of_nothing_leave_durations_as_they_are():
    layer = je.fit_network(je.Population(size=150), "edges", [50], 50, departure_rate=0.004)
    model = je.Model(layer.population, layers={"net": layer}, processes=[je.departures(0), je.resimulate()], **STILL)
    runs = je.simulate(model, steps=300, replicates=64, monitor="edges")
    assert_mean(late(runs, "net.edges"), 50)


@pytest.mark.parametrize(("from_start", "size"), [(False, 1000 * (1 - 0.02**2) ** 499), (True, 1000)])
def test_arrivals_can_be_drawn_from_the_size_at_the_start_of_the_step(from_start, size):
    processes = [je.departures(0.02), je.arrivals(0.02, from_start=from_start)]
    runs = je.simulate(je.Model(je.Population(size=1000), processes=processes, **STILL), steps=500, replicates=64)
    assert_mean(runs["num"][0, :, -1], size)


def test_monitors_and_groups_have_every_declared_state():
    model = je.models.si(je.fit_network(two_groups(200), "edges", [200], 10), inf_prob=0.5, infected=10)
    runs = je.simulate(model, steps=5, monitor='nodefactor("status", levels = TRUE)', by="status")
    (layer,) = model.layers
    assert {f"{layer}.nodefactor.status.s", f"{layer}.nodefactor.status.i", "num_s", "num_i"} <= set(runs.outputs)


def test_the_table_is_kept_however_the_results_are(tmp_path):
    model = growing(je.fit_network(two_groups(200), 'edges + nodematch("group")', [160, 0], 10), 40)
    options = {"replicates": 40, "note_drift": False, "monitor": "edges"}
    runs = je.simulate(model, **options)
    runs.save(tmp_path / "saved")
    others = [
        je.simulate(model, keep=keep, out=tmp_path / keep, **options) for keep in ("statistics", "replicates") * 2
    ]
    others += [je.load(tmp_path / name) for name in ("saved", "statistics", "replicates")]
    for other in [*others, runs.assign(twice=lambda r: 2 * r["num"])]:
        pd.testing.assert_frame_equal(other.drift(), runs.drift())


def groups_with_turnover():
    formula = 'edges + degree(0:1, by = "group") + nodematch("group")'
    layer = je.fit_network(two_groups(500), formula, [330, 200, 275, 270, 155, 0], 50, departure_rate=0.01)
    return replaced(layer, 0.01, 400)


def ageing_bands():
    people = je.Population({"age": 15 + 50 * (np.arange(1000) + 0.5) / 1000})
    bands = "~bands(age, c(15, 25, 35, 45, 55))"
    formula = f"edges + nodefactor({bands}) + nodematch({bands})"
    layer = je.fit_network(people, formula, [300, 120, 120, 120, 120, 180], 60, departure_rate=1 / 600)

    def retire(sim):
        old = sim["age"] >= 65
        return sim.remove(old).add(sim.count(old))

    processes = [je.ageing(steps_per_year=12), retire, je.resimulate()]
    return je.Model(people, layers={"net": layer}, processes=processes, newcomers={"age": 15.0}, steps=600, **STILL)


@pytest.mark.long
@pytest.mark.parametrize("build", [groups_with_turnover, ageing_bands])
@pytest.mark.optimised
def test_refit_meets_the_targets_under_turnover(build, notes, tmp_path):
    model = build()
    je.simulate(model, replicates=32)
    assert [text for text in notes if "drifted" in text]
    model = je.refit(model)
    found = je.diagnose(model, replicates=128, steps=model.steps, burn_in=model.steps // 2, seed=1)
    assert (found.formation["pct_diff"].abs() < 2).all()
    notes.clear()
    je.simulate(model, replicates=32)
    assert not [text for text in notes if "drifted" in text]
    model.layers["net"].save(tmp_path / "net")
    assert repr(je.load(tmp_path / "net")) == repr(model.layers["net"])


def test_a_model_is_diagnosed_with_durations_that_departures_shorten():
    layer = je.fit_network(two_groups(200), "edges", [200], 10)
    found = je.diagnose(
        replaced(layer, 0.02, 100), replicates=32, steps=100, burn_in=30, by="group", monitor="concurrent"
    )
    row = found.duration.loc["edges"]
    assert abs(row["mean"] - 1 / (1 - 0.9 * 0.98**2)) < 4 * row["se"]
    assert found.formation.index.tolist() == ["edges", "concurrent"]
    assert found.degree["people"].tolist() == [200, 200]
    assert found.degree["mean"].mean() == pytest.approx(found.formation.loc["edges", "mean"] / 200)
    for kind in ("formation", "duration", "dissolution", "degree"):
        assert found.plot(kind).axes


def test_what_cannot_be_refitted_is_refused():
    layer = je.fit_network(two_groups(200), "edges", [200], 10)
    with pytest.raises(TypeError, match="takes a Model"):
        je.refit(layer)
    with pytest.raises(ValueError, match="Did you mean 'net'"):
        je.refit(growing(layer), layers="nets")
    with pytest.raises(ValueError, match="no fitted layer"):
        je.refit(je.Model(layer.population, processes=[], **STILL))
