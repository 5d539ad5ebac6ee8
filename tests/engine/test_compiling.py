"""What is compiled, counted by XLA's own events."""

import numpy as np
import pytest

import jaxepi as je


def build(rate=0.1, edges=150, **more):
    people = je.Population({"age": ["child"] * 30 + ["adult"] * 70})
    contacts = je.fit_network(people, 'edges + nodematch("age")', [edges, 120], duration=10, refine=False)
    processes = [
        je.resimulate(),
        je.transmission("s", "i", infectious="i", inf_prob="inf_prob"),
        je.progression(je.Transition("i", "r", rate=rate)),
    ]
    arguments = {"parameters": {"inf_prob": 0.12}, "initial": [je.first_cases("i", count=10)], "steps": 20} | more
    return je.Model(people, layers={"contacts": contacts}, states=["s", "i", "r"], processes=processes, **arguments)


@pytest.fixture(scope="module")
def model():
    built = build()
    je.simulate(built)
    return built


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 1},
        {"steps": 201},
        {"params": {"inf_prob": {7: 0.05}}},
        {"params": {"inf_prob": {time: time / 100 for time in range(2, 20)}}},
        {"scenarios": {"early": {"inf_prob": {3: 0, 9: 0.2}}, "late": {"inf_prob": {15: 0}}}},
        {"outputs": "i_num"},
        {"replicates": 70, "seed": 5, "params": {"inf_prob": 1}},
        {"people_at": [2, 5]},
    ],
    ids=str,
)
def test_another_call_compiles_nothing(model, options, compilations):
    je.simulate(model, **options)
    assert not compilations


def test_fewer_outputs_by_group_compile_nothing(model, compilations):
    every = je.simulate(model, by="age")
    compilations.clear()
    np.testing.assert_array_equal(je.simulate(model, by="age", outputs="i_num")["i_num_child"], every["i_num_child"])
    assert not compilations


def test_the_same_model_built_again_compiles_nothing(model, compilations):
    np.testing.assert_array_equal(je.simulate(build())["i_num"], je.simulate(model)["i_num"])
    je.simulate(build(parameters={"inf_prob": 0.3}, name="other"))
    assert not compilations


def test_a_layer_fitted_to_nearby_targets_compiles_nothing(model, compilations):
    assert (je.simulate(build(edges=151), replicates=8)["i_num"] != je.simulate(model, replicates=8)["i_num"]).any()
    assert not compilations


def test_an_edited_process_compiles_its_own_stage_alone(model, compilations):
    assert je.simulate(build(rate=1.0))["i_num"][0, 0, -1] == 0
    assert len(compilations) == 1


def test_diagnostics_use_the_models_code_for_its_layer(model, compilations):
    je.simulate(model)
    compilations.clear()
    je.diagnose(model.layers["contacts"], replicates=32, steps=5)
    assert len(compilations) == 1  # the statistics


def test_continuing_compiles_nothing(model, compilations):
    saved = je.simulate(model, steps=5, checkpoint=True)
    compilations.clear()
    je.simulate(model, start=saved, checkpoint=True)
    assert not compilations
