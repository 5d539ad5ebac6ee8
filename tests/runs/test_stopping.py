"""Replicates that end before the last step, and scenarios that share a batch."""

import functools

import numpy as np
import pytest

import jaxepi as je
from jaxepi.compiling.run import Run
from jaxepi.runs.runner import Runner
from tests.runs.small_models import assert_same, assert_same_series, coins


@functools.cache
def outbreak(stop_when=None):
    """SIS from one case, which mostly dies out at once and otherwise lasts."""
    people = je.Population(size=60)
    return je.Model(
        people,
        layers={"net": je.fit_network(people, "edges", [90], 4, refine=False)},
        states=["s", "i"],
        parameters={"inf_prob": 0.27},
        attributes={"age": 0},
        initial=[je.first_cases("i", count=1)],
        processes=[
            je.resimulate(),
            je.transmission("s", "i", infectious="i", inf_prob="inf_prob"),
            je.progression(je.Transition("i", "s", 0.35)),
            lambda sim: sim.set(age=sim["age"] + 1).record(days=1),
        ],
        outputs={"ties": lambda sim: sim.ties("net").count()},
        stop_when=stop_when,
        steps=100,
    )


def extinct_or_large(sim):
    ill = sim.count(sim.is_in("i"))
    return (ill == 0) | ((ill >= 20) & (sim.time <= 10))


@pytest.fixture
def steps_made(monkeypatch):
    """A list that gains the number of steps of each segment."""
    made, advance = [], Run.advance

    def counted(run, until):
        for times, seen in advance(run, until):
            made.append(len(times))
            yield times, seen

    monkeypatch.setattr(Run, "advance", counted)
    return made


@pytest.mark.optimised
@pytest.mark.long
def test_a_replicate_is_as_it_would_be_until_its_end_and_then_stands_still_at_little_cost(steps_made):
    options = {"replicates": 1024, "seed": 1, "histories": ["cases", "people"]}
    whole = je.simulate(outbreak(), **options)
    steps_made.clear()
    runs = je.simulate(outbreak(extinct_or_large), **options)
    ill, times = whole["i_num"][0], np.arange(100)
    ended = np.maximum.accumulate((ill == 0) | ((ill >= 20) & (times < 10)), 1)
    last = np.minimum((~ended).sum(1), 99)
    assert 0.05 < 1 - ended[:, -1].mean() < 0.5 and (ill[np.arange(1024), last] >= 20).any()
    np.testing.assert_array_equal(runs["ended"][0], ended)
    for name in ("i_num", "ties"):
        np.testing.assert_array_equal(
            runs[name][0], np.take_along_axis(whole[name][0], np.minimum(times, last[:, None]), 1)
        )
    for name in ("si_flow", "days"):
        np.testing.assert_array_equal(runs[name][0], whole[name][0] * (times <= last[:, None]))
    np.testing.assert_array_equal(runs.people().groupby("sim")["age"].max(), last)
    cases = runs.cases()
    np.testing.assert_array_equal(cases.groupby("sim")["censored"].sum(), runs["i_num"][0, :, -1])
    assert (cases["end"] <= last[cases["sim"] - 1] + 2).all()
    # Every batch of 32 has a replicate that lasts, so without regrouping there would be 32 times 99 steps.
    assert sum(steps_made) < 0.7 * 32 * 99


@pytest.mark.long
def test_spells_end_with_their_replicate_whatever_the_batch():
    model, options = outbreak(extinct_or_large), {"replicates": 24, "steps": 30, "histories": "spells"}
    alone, together = (je.simulate(model, batch_size=width, **options) for width in (1, 8))
    assert_same_series(alone, together)
    assert_same(alone.spells(), together.spells())
    np.testing.assert_array_equal(alone.spells().groupby("sim")["censored"].sum(), alone["ties"][0, :, -1])


def test_a_value_out_of_range_after_the_end_is_no_error():
    model = coins().replace(
        processes=[lambda sim: sim.record(heads=sim.chance(sim.time / sim.params.q))],
        stop_when=lambda sim: sim.time >= sim.params.q,
    )
    runs = je.simulate(model, steps=9, scenarios={"short": {"q": 3}, "long": {"q": 8}})
    assert runs["ended"].sum(-1).ravel().tolist() == [7, 2] and runs["heads"][:, 0].max(-1).tolist() == [40, 40]


def test_a_rule_that_is_no_single_truth_and_a_checkpoint_are_refused():
    with pytest.raises(TypeError, match="In 'stop_when': it must give one True or False"):
        coins().replace(stop_when=lambda sim: sim.is_in("s"))
    with pytest.raises(TypeError, match="stop_when is a function"):
        coins().replace(stop_when="extinct")
    with pytest.raises(ValueError, match="stop_when=None"):
        je.simulate(outbreak(extinct_or_large), checkpoint=True)


def test_scenarios_that_share_their_network_are_each_as_they_are_alone(monkeypatch, tmp_path):
    scenarios = {"low": {"inf_prob": 0.1}, "usual": {}, "later": {"inf_prob": {10: 0.5}}}
    options, seen, batch = {"replicates": 90, "steps": 20, "histories": ["cases", "people"]}, set(), Runner._batch
    monkeypatch.setattr(Runner, "_batch", lambda *x, **y: seen.add(x[2].together) or batch(*x, **y))
    shared = je.simulate(outbreak(), scenarios=scenarios, **options)
    streamed = je.simulate(outbreak(), scenarios=scenarios, out=tmp_path / "runs", **options)
    assert seen == {3}
    apart = je.simulate(outbreak(), scenarios=scenarios, batch_size=32, **options)
    for each in (shared, streamed):
        assert_same_series(each, apart)
        assert_same(each.cases(), apart.cases())
        assert_same(each.drift(), apart.drift())
