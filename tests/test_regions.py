"""Made-up regions have the sizes asked for, and their own households, schools and workplaces."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

AGES = {0: 19, 5: 29, 15: 11, 20: 16, 30: 10, 40: 6.5, 50: 4.3, 60: 2.8, 70: 1.4}


def test_every_group_is_inside_one_region():
    sizes = {"west": 9000, "east": 40, "north": 2960}
    people = je.synthetic_population(12_000, AGES, regions=sizes, workplace_size=12).to_frame()
    assert list(people["region"].value_counts(sort=False).items()) == list(sizes.items())
    for name in ("household", "school", "workplace"):
        groups = people[people[name] >= 0].groupby(name)["region"].nunique()
        assert groups.index.tolist() == list(range(len(groups)))
        assert (groups == 1).all()
    for _, region in people.groupby("region", observed=True):
        shares = np.array([*AGES.values()]) / sum(AGES.values())
        np.testing.assert_allclose(np.histogram(region["age"], [*AGES, 200])[0], len(region) * shares, atol=2)
    assert people.groupby("household")["age"].max().min() >= 18
    workers = people[people["workplace"] >= 0]
    assert workers["age"].between(18, 65, "left").all()
    assert len(workers) == pytest.approx(0.75 * people["age"].between(18, 65, "left").sum(), abs=2)
    assert workers["workplace"].nunique() == pytest.approx(len(workers) / 12, abs=2)


@pytest.mark.parametrize(
    ("regions", "sizes"),
    [
        (3, {0: 34, 1: 33, 2: 33}),
        ([0.2, 0.8], {0: 20, 1: 80}),
        (np.array([2e6, 1e6]), {0: 67, 1: 33}),
        (pd.Series([29, 71], [47, 6]), {47: 29, 6: 71}),
    ],
)
def test_sizes_are_scaled_to_the_population(regions, sizes):
    people = je.synthetic_population(100, AGES, regions=regions).to_frame()
    assert people["region"].value_counts().to_dict() == sizes


def test_workplaces_come_only_if_asked_for_and_change_nothing_else():
    plain, working = (je.synthetic_population(500, AGES, workplace_size=x).to_frame() for x in (None, 5))
    pd.testing.assert_frame_equal(plain, working.drop(columns="workplace"))


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        (0, "from 1 to 500"),
        ([], "above 0"),
        (["north", "south"], "above 0"),
        ({"north": 1, "south": np.nan}, "above 0"),
        (pd.Series([1, 2], ["north", "north"]), "no name twice"),
        ({"city": 1e6, "isle": 10}, "'isle' would have none"),
        (250, "In region .* need adults"),
    ],
)
def test_bad_regions_are_refused(regions, message):
    with pytest.raises(ValueError, match=message):
        je.synthetic_population(500, AGES, regions=regions)
