"""The gallery's models against EpiModel's replicates, in tests/reference/gallery.csv."""

from pathlib import Path

import pytest

import jaxepi as je
from experiments import draw_gallery
from experiments.validation import GALLERY, compare_gallery, gallery_model
from tests import laws

ROOT = Path(__file__).parents[2]
NAMES = sorted(path.stem for path in ROOT.glob("experiments/gallery/*.py"))


def test_every_model_has_a_comparison_a_figure_and_a_row_in_the_manual():
    assert {case["model"] for case in GALLERY.values()} == set(NAMES) == set(draw_gallery.SHOWN) - {"rsv", "si_vital"}
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    for name in draw_gallery.SHOWN:
        assert f"[{name}]" in page and (ROOT / "docs" / "gallery" / f"{name}.png").exists()


@pytest.mark.parametrize("name", NAMES)
def test_a_model_builds_at_another_size(name):
    model = gallery_model(name, size=2000, refine=False)
    assert (model.name, len(model.population)) == (name, 2000) and len(model.scenarios) > 1


@pytest.mark.long
@pytest.mark.parametrize("case", GALLERY)
@pytest.mark.optimised
def test_means_and_spreads_agree_with_epimodel(case):
    """Means, and the logs of standard deviations, lie within four standard errors of their difference."""
    table = compare_gallery(case)
    assert len(table) >= 4
    assert (table[["z", "sd_z"]].abs() < laws.Z).all(axis=None), table


@pytest.mark.long
@pytest.mark.optimised
def test_both_models_of_behaviour_infect_two_fifths():
    """Their probabilities have three digits, which move the share by much less than its standard error."""
    runs = je.simulate(
        gallery_model("behavioral_risk_compensation"), replicates=400, scenarios=["naive", "dynamic"], seed=1
    )
    for shares in runs["si_flow"].sum(axis=-1) / 500:
        laws.assert_mean(shares, 0.4)
