"""Each built-in report, run once at a small size. Its tables must agree with each other and with the settings."""

import numpy as np
import pandas as pd
import pytest

from jaxepi.reports import convergence, study


@pytest.fixture(autouse=True)
def few_diagnostic_replicates(monkeypatch):
    monkeypatch.setattr(study, "_PEOPLE_DIAGNOSED", 0)


def report(jaxepi, folder, command, figures):
    done = jaxepi(folder, f"{command} --out .")
    assert (done.status, done.err) == (0, "")
    assert sorted(path.stem for path in folder.glob("*.png")) == sorted(figures.split())
    tables = {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}
    return done.text, tables, tables["summary"].set_index(["output", "measure", "scenario"])["mean"].sort_index()


@pytest.mark.long
def test_rsv(jaxepi, tmp_path):
    command = "run rsv --size 500 --steps 60 --replicates 20 --scenario both --scenario none --scenario npi"
    figures = "attack_rates hospitalisations averted degree diagnostics_family diagnostics_community"
    text, tables, means = report(jaxepi, tmp_path, f"{command} --set infant_proph_coverage=0.5", figures)
    people = {"adult": 301, "elderly": 85, "infant": 6, "school": 82, "young": 26}
    risks = {"adult": 0.005, "elderly": 0.030, "infant": 0.050, "school": 0.002, "young": 0.008}
    attack, hospital = (tables[name].set_index("scenario") for name in ("attack_rates", "hospitalisations"))
    assert list(attack.index) == list(hospital.index) == ["both", "none", "npi"]
    for age in people:
        infected = means[f"cuminf_{age}", "final"].to_numpy()
        assert attack[age].to_numpy() == pytest.approx(100 * infected / people[age])
        assert hospital[age].to_numpy() == pytest.approx(risks[age] * infected)
    assert hospital["total"].to_numpy() == pytest.approx(hospital[list(people)].sum(axis=1).to_numpy())

    both, npi = (row for _, row in tables["averted"].iterrows())
    assert both["averted"] == pytest.approx(hospital["total"]["none"] - hospital["total"]["both"])
    assert both["doses"] == pytest.approx(0.7 * 85 + (0.8 - 0.5) * 6)
    assert both["per_1000_doses"] == pytest.approx(1000 * both["averted"] / both["doses"])
    assert npi["doses"] == 0 and np.isnan(npi["per_1000_doses"])

    for layer, degrees in tables["degree"].groupby("layer"):
        edges = tables[f"diagnostics_{layer}"]["mean"][0]
        assert (degrees["people"] * degrees["mean"]).sum() == pytest.approx(2 * edges)
    assert "illustrative" in text and "blocking infection, although their trials measured severe disease" in text


@pytest.mark.long
def test_si_vital(jaxepi, tmp_path):
    command = "run si_vital --size 100 --steps 30 --replicates 1 --no-refine"
    text, tables, means = report(jaxepi, tmp_path, command, "mortality diagnostics epidemic demography")
    final = means.xs("final", level="measure").unstack()
    assert final.loc["prevalence"].to_numpy() == pytest.approx((final.loc["i_num"] / final.loc["num"]).to_numpy())
    assert (final.loc["num"] == 100 + means["a_flow", "total"] - means["d_flow", "total"]).all()
    mortality = tables["mortality"]
    assert mortality["uninfected"][0] == pytest.approx(588.45 / 100_000 / 52)
    assert mortality["infected_lethal"].to_numpy() == pytest.approx(50 * mortality["uninfected"].to_numpy())
    assert {"isolates", "degree0", "degree5"} <= set(tables["diagnostics"]["statistic"])
    assert "mean prevalence" in text and "published" not in text  # the published figures are for other settings


@pytest.mark.long
@pytest.mark.optimised
def test_covid(jaxepi, tmp_path):
    command = "run covid --steps 20 --replicates 1 --set act_rate=2"
    _, tables, means = report(jaxepi, tmp_path, command, "diagnostics network compartments incidence demography tree")
    transmissions = tables["transmissions"]
    assert len(transmissions) == means["se_flow", "total", "baseline"] > 0
    assert transmissions["step_prob"].to_numpy() == pytest.approx(1 - 0.9**2)
    targets = tables["network"].set_index("statistic")["target"]
    assert targets.dropna().to_dict() == {"edges": 1000, "meandeg": 2, "degree0": 80, "absdiff.age": 2000}
    assert {"degree1", "degree2"} <= set(targets.index) and "degree6" in set(tables["diagnostics"]["statistic"])


def test_a_basic_model_states_its_layer(jaxepi, tmp_path):
    text, _, means = report(jaxepi, tmp_path, "run sir --size 200 --replicates 5 --set inf_prob=0", "states flows")
    assert "mean degree of 2 and ties that last 20 steps" in text
    assert means["s_num", "final", "default"] == 198


@pytest.mark.optimised
@pytest.mark.long
def test_convergence(tmp_path, capsys):
    convergence.run(out=tmp_path, replicates=40, seed=0, sizes=[500])
    table = pd.read_csv(tmp_path / "convergence.csv").set_index("age")
    assert table["people"].sum() == 500 and (table["mean"] < table["people"]).all() and (table["cv"] > 0).all()
    assert table["published"].dropna().to_dict() == {"infant": 0.91}
    assert "five runs" in capsys.readouterr().out and (tmp_path / "convergence.png").exists()


def test_the_coefficient_of_variation_and_its_standard_error():
    """Exponential values have a CV of 1, whose estimate has variance 1/n; the normal formula would give 1.5/n."""
    samples = np.random.default_rng(0).exponential(size=(2000, 4000))
    cv, se = np.array([convergence.variation(sample) for sample in samples]).T
    assert cv.mean() == pytest.approx(1, abs=4 * np.sqrt(1 / 4000 / 2000))
    # An SD from 2,000 values has a relative standard error of 1 / sqrt(4,000).
    assert se.mean() == pytest.approx(cv.std(), rel=4 / np.sqrt(4000))
