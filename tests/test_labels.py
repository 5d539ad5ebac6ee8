"""Tables, Series, mappings and graphs go by their labels, and users' text stays text."""

import decimal
from pathlib import Path

import networkx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi as je
from jaxepi.reports.report import write_csv

INPUTS = Path(__file__).parent / "inputs"
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=10)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(name, **options):
    return pd.read_csv(INPUTS / f"{name}.csv", **options)


def model_of(people, *processes, **options):
    return je.Model(people, states=["s", "i"], processes=list(processes), steps=2, **options)


def survivors(model, **options):
    return je.simulate(model, people_at=2, **options).people()


def ties(people, layer):
    spells = je.simulate(model_of(people, je.resimulate(), layers={"x": layer}), histories="spells").spells()
    return {frozenset(pair) for pair in zip(spells["a"], spells["b"], strict=True)}


def test_rates_go_by_level_as_a_constant_and_as_a_parameter():
    people, rates = je.Population({"g": ["young", "old"] * 2}), table("rates_by_level", index_col=0)["rate"]
    for each in (rates, rates.to_dict()):
        assert set(survivors(model_of(people, je.departures(each, by="g")))["g"]) == {"young"}
    for default in (rates, [1, 0]):
        model = model_of(people, je.departures("rates", by="g"), parameters={"rates": default})
        assert set(survivors(model)["g"]) == {"young"}
        for other in (1 - rates, (1 - rates)[::-1]):
            assert set(survivors(model, params={"rates": other})["g"]) == {"old"}
    with pytest.raises(ValueError, match="Unknown level of 'g': 'young!'"):
        model_of(people, je.departures(rates.rename({"young": "young!"}), by="g"))


def test_rates_by_a_number_go_by_lower_bounds():
    people, rates = je.Population({"age": [1, 10, 30, 70]}), table("rates_by_band", index_col=0)["rate"]
    for each in (rates, rates[::-1], {"65+": 1, "0-17": 0, "18-64": 0}):
        assert survivors(model_of(people, je.departures(each, by="age")))["age"].tolist() == [1, 10, 30]
    with pytest.raises(ValueError, match="'age' must be at least 18"):
        survivors(model_of(people, je.departures(rates[1:], by="age")))


def test_positions_that_could_be_misread_are_refused_or_warned_of():
    people, series = je.Population({"group": [1, 2]}), pd.Series({"b": 0.1, "a": 0.2})
    with pytest.warns(UserWarning, match="group 0, which nobody has"):
        model_of(people, je.departures([0.01, 0.05], by="group"))
    for process in (je.departures(series), lambda sim: sim.set(group=series)):
        with pytest.raises(ValueError, match="has labels"):
            model_of(people, process)
    with pytest.warns(UserWarning, match="reads it by position"):
        model_of(people, lambda sim: sim.record(x=sim.params.rates[0]), parameters={"rates": series})


@pytest.mark.parametrize("index", [None, "id"])
@SEEDED
@given(st.permutations(range(4)))
def test_series_are_aligned_with_the_people(index, order):
    frame = table("pop_index", index_col=index)
    people = je.Population(frame)
    for ages in (people.to_frame()["age"], frame["age"]):
        assert people.assign(twice=2 * ages.iloc[order])["twice"].tolist() == [20, 40, 60, 80]
    assert je.Population({"sex": frame["sex"], "age": frame["age"].iloc[order]})["age"].tolist() == [10, 20, 30, 40]
    with pytest.raises(ValueError, match="to_numpy"):
        people.assign(x=pd.Series(range(4), list("abcd")))


@SEEDED
@given(st.permutations(range(3)), st.permutations(range(2)))
def test_targets_and_durations_go_by_name(three, two):
    people = je.Population({"g": list("abc") * 20})
    targets = pd.Series({"edges": 30, "nodefactor.g.b": 15, "nodefactor.g.c": 25})
    durations, apart = pd.Series({"edges": 10, "nodematch.g": 20}), 'offset(edges) + offset(nodematch("g"))'
    layer = je.fit_network(
        people, 'edges + nodefactor("g")', targets.iloc[three], durations.iloc[two], dissolution=apart
    )
    assert layer.targets.tolist() == [30, 15, 25] and layer.persistence["duration"].tolist() == [10, 20]


def test_ties_go_by_people_s_own_ids():
    frame = table("pop_index")
    people = je.Population(frame, ids="id")
    assert je.network_statistics(people, [(3, 0)], 'nodecov("age")').item() == 10 + 30
    with pytest.warns(UserWarning, match="read as the ids in the index 'id'"):
        assert je.network_statistics(je.Population(frame.set_index("id")), [(3, 0)], 'nodecov("age")').item() == 10 + 30
    with pytest.warns(UserWarning, match="read as row numbers, but could also go by the column 'id'"):
        assert je.network_statistics(je.Population(frame), [(3, 0)], 'nodecov("age")').item() == 40 + 10
    graph = networkx.from_pandas_edgelist(table("edges_ids"), "from", "to")
    with pytest.raises(ValueError, match=r"103, which is nobody's id.*Population\(..., ids=\)"):
        je.fixed_layer(je.Population(size=4), graph)
    people = je.Population(ids=range(101, 105))
    for edges in (graph, table("edges_ids")):
        assert ties(people, je.fixed_layer(people, edges)) == {frozenset((101, 103)), frozenset((102, 104))}


def test_histories_show_own_ids_and_keep_them_when_saved(tmp_path):
    people = je.Population(pd.DataFrame({"status": ["i", "s", "s"]}, ["ann", "bo (2)", "cy"]))
    processes = [je.transmission("s", "i", infectious="i", inf_prob=1), lambda sim: sim.add(1)]
    model = model_of(people, *processes, layers={"x": je.fixed_layer(people, [("bo (2)", "ann")])})
    runs = je.simulate(model, histories=["transmissions", "spells", "people"])
    runs.save(tmp_path / "runs")
    streamed = je.simulate(model, histories=["transmissions", "spells", "people"], out=tmp_path / "streamed")
    for each in (runs, je.load(tmp_path / "runs"), streamed, je.load(tmp_path / "streamed")):
        assert each.transmissions()[["infector", "infected"]].to_numpy().tolist() == [["ann", "bo (2)"]]
        assert list(each.network(2)) == ["ann", "bo (2)", "cy", "new 1"]
        assert each.tree().to_newick() == "('bo (2)':1)ann;\n"
    je.fit_network(people, "edges", [1], 5).save(tmp_path / "layer")
    assert je.load(tmp_path / "layer").population.ids.tolist() == ["ann", "bo (2)", "cy"]


def test_levels_are_sorted_as_in_r_and_positions_are_warned_of():
    people = je.Population({"g": ["<18", "18-64", "65+"] * 20})
    with pytest.warns(UserWarning, match="goes by position"):
        layer = je.fit_network(people, 'edges + nodefactor("g")', [30, 15, 25], 10)
    assert list(layer.targets.index) == ["edges", "nodefactor.g.18-64", "nodefactor.g.65+"]
    je.fit_network(people, 'edges + nodefactor("g")', layer.targets, 10)
    levels = ["_x", "-x", "+x", "<1", "1", "a", "A", "é", "f", "Z"]
    assert list(je.Population({"g": levels[::-1]}).to_frame()["g"].cat.categories) == levels


@pytest.mark.parametrize("kind", ["int64", "category", "float64", "Int64", "int64[pyarrow]"])
@pytest.mark.parametrize(("name", "count"), [("pop_big_household", 2), ("pop_no_household", 1)])
def test_households_of_any_type_run_with_the_ties_that_they_print(name, count, kind):
    people = je.Population(table(name).astype(kind))
    assert f" {count} ties" in repr(layer := je.household_layer(people)) and len(ties(people, layer)) == count
    assert people["household"].tolist() == table(name)["household"].tolist()


def test_large_codes_stay_apart():
    people = je.Population(table("pop_float_codes", dtype=float))
    assert survivors(model_of(people))["tract"].tolist() == [20240001, 20240002, 20240003, 20240004]


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_ties_may_be_nullable_integers(backend):
    people, edges = je.Population(size=3), table("edges_rows").convert_dtypes(dtype_backend=backend)
    for layer in (je.fixed_layer(people, edges[["a", "b"]]), je.recorded_layer(people, edges)):
        assert ties(people, layer) == {frozenset((0, 1)), frozenset((1, 2))}


@pytest.mark.parametrize("backend", [None, "numpy_nullable", "pyarrow"])
def test_columns_that_nothing_reads_are_no_obstacle(backend, tmp_path):
    frame = table("pop_line_list", parse_dates=["onset"]).assign(word=["a", None, "b"], ill=[True, False, True])
    frame = frame.convert_dtypes(dtype_backend=backend) if backend else frame
    people = je.Population(frame.assign(odd=[1, "a", [2]], cost=[decimal.Decimal(x) for x in "123"]))
    model = model_of(
        people, lambda sim: sim.record(x=sim["cost"] * sim["ill"]), layers={"x": je.household_layer(people, "family")}
    )
    assert je.simulate(model, monitor="edges").final(["x", "x.edges"]).iloc[0].tolist()[-2:] == [4, 1]
    for name, reason in [("onset", "dates"), ("infector", "missing"), ("id", "Rename"), ("odd", "several kinds")]:
        with pytest.raises(ValueError, match=reason):
            model_of(people, lambda sim, name=name: sim.record(x=sim[name]))
    je.fit_network(people, "edges", [1], 5).save(tmp_path / "layer")
    assert je.load(tmp_path / "layer").population.attributes == people.attributes


def test_a_number_is_split_in_bands_or_refused():
    model = model_of(je.Population({"age": np.arange(90)}))
    with pytest.raises(ValueError, match=r"would make 270 outputs.*by=\{'age': \[0, 18, 65\]\}"):
        je.simulate(model, by="age")
    counts = je.simulate(model, by={"age": [0, 18, 65]}).final("num", by="age")
    assert counts.set_index("age")["num"].to_dict() == {0: 18, 18: 47, 65: 25}


@pytest.fixture(scope="module")
def sis():
    return je.models.sis(
        je.fit_network(je.Population(size=20), "edges", [10], 5), inf_prob=0.5, rec_rate=0.3, infected=2
    )


def test_scenario_files(sis):
    def values(scenarios, name):
        return je.simulate(sis, steps=2, scenarios=scenarios).parameters.set_index("scenario")[name].to_dict()

    assert values(INPUTS / "scen_last_row_dropped.csv", "inf_prob") == {"masks": 0.1, "*baseline": 0.5}
    assert values(INPUTS / "scen_r_na.csv", "rec_rate") == {"a": 0.3, "b": 0.2}
    with pytest.raises(ValueError, match=r"scenarios=je.readers.scenarios\(path, decimal="):
        values(INPUTS / "scen_decimal.csv", "act_rate")
    assert values(je.readers.scenarios(INPUTS / "scen_decimal.csv", decimal=","), "act_rate") == {
        "low": 1.125,
        "high": 2.25,
    }
    remarked = pd.DataFrame({"scenario": ["a"], "why": ["as in 2019"], "act_rate": [2]})
    with pytest.raises(ValueError, match=r"remarks=\['why'\]"):
        values(remarked, "act_rate")
    assert values(je.readers.scenarios(remarked, remarks=["why"]), "act_rate") == {"a": 2}


def test_names_stay_text_in_plots_and_in_csv_files(sis, tmp_path):
    runs, names = je.simulate(sis, steps=2, scenarios=INPUTS / "scen_names.csv"), list(table("scen_names")["scenario"])
    ax, panels = runs.plot("i_num"), runs.plot(panels="scenarios")
    for figure, texts in ((ax.figure, ax.get_legend().get_texts()), (panels, [each.title for each in panels.axes])):
        figure.canvas.draw()
        assert [text.get_text() for text in texts] == names and not any(text.get_parse_math() for text in texts)
    write_csv(runs.final("i_num").assign(change=-1.5), tmp_path / "table.csv")
    written = pd.read_csv(tmp_path / "table.csv")
    assert written["scenario"].tolist() == ["'=1+1", "'-20% contacts", *names[2:]] and (written["change"] == -1.5).all()


def test_bands_gather_the_levels_that_they_hold():
    people = je.Population({"age": ["Under 5"] * 2 + ["5-17"] * 3 + ["18 to 64"] * 4 + ["65+"] * 5})
    leaving = je.departures({"≥65": 1, "0-17": 0, "18-64": 0}, by="age")
    model = je.Model(people, states=["s"], processes=[leaving], steps=2)
    runs = je.simulate(model, by={"age": ["0-17", "18+"]})
    assert runs["num_0"].ravel().tolist() == [5, 5] and runs["num_18"].ravel().tolist() == [9, 4]
    with pytest.raises(ValueError, match="'5-17' is not within one of the bands of 'age', '0-9', '10\\+'"):
        je.simulate(model, by={"age": [0, 10]})


@pytest.mark.parametrize(
    ("rates", "message"),
    [({"0-17": 0, "18-64": 0}, "beyond the last band of rates, 18-64"), ({"0-17": 0, "65+": 0}, "gap.*Add 18-64")],
)
def test_rates_by_band_leave_nobody_out(rates, message):
    with pytest.raises(ValueError, match=message):
        processes = [je.departures(rates, by="age")]
        je.simulate(je.Model(je.Population({"age": [3, 70]}), states=["s"], processes=processes), steps=2)
