"""A run in segments: growing, resampling, and the two ways of making its steps."""

import functools
import logging

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi import messages
from tests.runs.small_models import assert_same, coins, epidemic


def crowding(*more):
    """People move one by one from households of ten into one, so that 540 ties become 7,140."""
    people = je.Population({"home": np.arange(120) // 10})
    return je.Model(
        people,
        layers={"home": je.household_layer(people, "home")},
        states=["s"],
        processes=[lambda sim: sim.set(home=0, where=sim.ids < sim.time), *more],
        outputs={"ends": lambda sim: sim.sum(sim.degree())},
        steps=120,
    )


def test_ties_that_grow_many_times_over_say_so_compile_little_and_repeat_no_step(capsys, compilations):
    made = []
    model = crowding(lambda sim: jax.debug.callback(lambda time: made.append(int(time)), sim.time) or sim)
    runs = je.simulate(model, batch_size=1)
    sizes = [np.bincount(np.arange(120) // 10 * (np.arange(120) >= time)) for time in range(1, 121)]
    np.testing.assert_array_equal(runs["ends"][0, 0], [size @ (size - 1) for size in sizes])
    assert sorted(made) == list(range(2, 121))
    notes = [line for line in capsys.readouterr().err.splitlines() if "ties of layer 'home' outgrew" in line]
    assert 1 <= len(notes) <= 3
    compilations.clear()
    je.simulate(model, batch_size=1)
    assert not compilations and not capsys.readouterr().err


def idle(sim):
    return sim.record(more=sim.time)


@pytest.mark.long
def test_stages_that_are_borrowed_give_what_their_own_loop_does(compilations):
    call = {"steps": 70, "histories": ["transmissions", "spells"], "monitor": "edges"}
    je.simulate(epidemic(), **call)
    edited = epidemic().replace(processes=[*epidemic().processes, idle])
    compilations.clear()
    few = je.simulate(edited, replicates=2, **call)
    assert len(compilations) <= 3  # the stretches of code before, between and after the borrowed stages
    compilations.clear()
    many = je.simulate(edited, replicates=600, **call)
    assert compilations
    for table in ("to_frame", "transmissions", "spells"):
        assert_same(getattr(few, table)(), getattr(many, table)().query("sim <= 2"))


def test_a_slow_compilation_says_what_and_why_unless_silenced(capsys, monkeypatch):
    @functools.cache
    def model(share):
        return coins().replace(processes=[lambda sim: sim.record(heads=sim.chance(share))])

    def run(share):
        je.simulate(model(share))
        return capsys.readouterr().err

    monkeypatch.setattr(messages, "_SLOW_SECONDS", 0.0)
    assert "jaxepi: compiling 'coins'" in (note := run(0.123)) and "because it is new, has changed" in note
    assert not run(0.123)
    logger = logging.getLogger("jaxepi")
    logger.setLevel(logging.WARNING)
    try:
        assert not run(0.456)
    finally:
        logger.setLevel(logging.INFO)


def test_a_long_task_moves_the_progress_bar_before_it_ends(monkeypatch):
    moves = []
    monkeypatch.setattr("jaxepi.runs.dispatch._SECONDS_BETWEEN_REPORTS", 0.001)
    monkeypatch.setattr("tqdm.tqdm.update", lambda _, runs: moves.append(runs))
    je.simulate(coins(), replicates=8, steps=20_000, progress=True)
    assert sum(moves) == 8 and 0 < max(moves) < 8


def test_without_a_terminal_a_long_run_says_when_compiling_ends_and_how_far_it_is(monkeypatch, notes):
    for name in ("messages._SLOW_SECONDS", "messages._SECONDS_BETWEEN_NOTES", "runs.dispatch._SECONDS_BETWEEN_REPORTS"):
        monkeypatch.setattr(f"jaxepi.{name}", 0.001)
    je.simulate(coins(41), steps=20_000)
    compiled = next(place for place, note in enumerate(notes) if "is compiled, and now runs" in note)
    shares = {int(note.split()[1].rstrip("%")) for note in notes[compiled:] if note.startswith("running: ")}
    assert any(0 < share < 100 for share in shares)
