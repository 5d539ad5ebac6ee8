"""Cross-tables against the people's own table, and results that are scaled to a real population."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

SIZE, BY = 900, {"age": [0, 40], ("region", "age"): None, ("age", "sex"): None}


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(3)
    columns = {"region": [f"r{x:02}" for x in rng.integers(30, size=SIZE)], "sex": rng.choice(["f", "m"], SIZE)}
    people = je.Population(columns | {"age": rng.uniform(0, 80, SIZE)})

    def infect(sim):
        new = sim.chance(0.3, sim.is_in("s"))
        return sim.set(status="i", where=new).record(new=new, years=sim["age"] * new, supply=7)

    return je.Model(people, states=["s", "i"], processes=[infect], outputs={"old": je.mean("age", "i")}, steps=3)


@pytest.fixture(scope="module")
def runs(model):
    return je.simulate(model, replicates=4, by=BY, histories="people")


@pytest.mark.parametrize("by", [["region", "age"], ["sex", "age"], ["region"]])
def test_each_cell_holds_its_own_people(runs, by, tmp_path):
    people = runs.people().astype({"region": str, "sex": str})
    ill = people[people["status"] == "i"].assign(years=lambda x: x["age"], age=lambda x: 40 * (x["age"] >= 40))
    runs.save(tmp_path)
    found = (
        je.load(tmp_path).final(["i_num", "old"], by=by).join(runs.totals(["new", "years"], by=by)[["new", "years"]])
    )
    found = found.astype({name: int if name == "age" else str for name in by}).set_index(["sim", *by])
    exact = ill.groupby(["sim", *by])["years"].agg(["size", "sum", "mean"]).reindex(found.index)
    assert found["i_num"].tolist() == found["new"].tolist() == exact["size"].fillna(0).tolist()
    np.testing.assert_allclose(found["years"], exact["sum"].fillna(0), rtol=1e-5)
    np.testing.assert_allclose(found["old"], exact["mean"], rtol=1e-5)


def test_a_cross_table_is_described_and_drawn(runs, model):
    table = runs.describe("new", by=["age", "sex"])
    assert table[["age", "sex"]].values.tolist() == [[0, "f"], [0, "m"], [40, "f"], [40, "m"]]
    assert table["mean"].sum() == pytest.approx(runs["new"].sum() / 4)
    assert len(runs.plot("i_num", by=["age", "sex"]).lines) == 4
    with pytest.raises(ValueError, match=r"by=\[\('region', 'sex'\)\]"):
        runs.mean(by=["region", "sex"])
    with pytest.raises(ValueError, match="two or more attributes"):
        je.simulate(model, by=[("sex", "sex")])


@pytest.mark.parametrize("kept", ["in memory", "on disk", "statistics"])
def test_scaling_multiplies_counts_alone_and_says_so(model, kept, tmp_path):
    options = {"on disk": {"out": tmp_path / "runs"}, "statistics": {"keep": "statistics"}}.get(kept, {})
    runs = je.simulate(model, replicates=4, by=BY, outputs=["i_num", "old", "new", "supply"], **options)
    with pytest.warns(UserWarning, match="Not scaled.*'supply'\\."):
        assert runs.scaled(9000).mean("supply").equals(runs.mean("supply"))
    runs.scaled(9000, also="supply").save(tmp_path / "scaled")
    scaled = je.load(tmp_path / "scaled")
    for name, factor in {"i_num": 10, "new_40_f": 10, "supply": 10, "old": 1, "old_m": 1}.items():
        for table in (je.Results.mean, je.Results.quantiles):
            pd.testing.assert_series_equal(table(scaled, name)[name], factor * table(runs, name)[name])
    said = "Counts are scaled from 900 to 9,000 people."
    assert said in repr(scaled) and scaled.mean().attrs["scaled"] == scaled.describe("i_num").attrs["scaled"] == said
    assert said in scaled.plot("i_num").figure.get_supxlabel().replace("\n", " ")
    with pytest.raises(ValueError, match="scaled already"):
        scaled.scaled(5)
    with pytest.raises(ValueError, match="known to count people"):
        je.simulate(model, replicates=4, by=BY, outputs="supply").scaled(9000)
