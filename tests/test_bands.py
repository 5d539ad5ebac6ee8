from math import inf

import pytest

from jaxepi import bands
from jaxepi.bands import overlap


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["1-4", "1-4 years", "1–4", "AGE 1-4", "1 to 4", "[1,5)", "4-Jan", "01-Apr", "Jan-04", "1-4.99"], (1, 5)),
        (["0-<6 months", "0-0.49", "0-5 months", "<6 mo"], (0, 0.5)),
        (["6mo-<12 months", "0.5-0.99"], (0.5, 1)),
        (["0-<1 year", "<1", "under 1", "0"], (0, 1)),
        (["≥65 years", "?65 years", "=65 years", "â‰¥65 years", ">=65", "65+", "65-130", "65 and over"], (65, inf)),
        (["Y0T4", "Y0-4", "Y_LT5", "00_04", "age_0_4", "A00-A04", "X0.4", "X0.to.4", "X.0.5.", "≤4"], (0, 5)),
        (["Under 5 years", "less than 5", "4 and under", "0 to under 5", "0-4 years old", "YEARS0-4"], (0, 5)),
        (["Y_GE85", "85+ yr", "X85.", "85 years and over", "85plus", "85_plus", "85 or more", ">84"], (85, inf)),
        ([5, 5.0, "05", "5.0", "age5", "Y5", "X5", "5 years"], (5, 6)),
        (["≥18 years (Adults)"], (18, inf)),
        (["All", "0-130", "Total", "_T"], (0, inf)),
        (["North", "2023-24", "2023-2024", "9-5", "", "x", "X1.22.20", "(0, 5]", True], None),
    ],
)
def test_spellings_of_one_group(labels, expected):
    assert [bands.parse(label) for label in labels] == [expected] * len(labels)


def test_overlap():
    assert overlap(["5-17", "0-4", "65+"]) is None
    assert overlap(["0-5", "5-10", "10-15"]) is None
    assert overlap(["0-<2", "1-4"]) == ("0-<2", "1-4")
    assert overlap(["18-49", "65+", "75-84"]) == ("65+", "75-84")
    assert overlap(["North", "Total"]) == ("Total", "North")


@pytest.mark.parametrize(
    "labels",
    [
        [0, 5, 18],
        ["0", "5", "18+"],
        ["0-5", "5-18", "18+"],
        ["<5", "5-17", "over 18"],
        ["[0, 5)", "[5,18)", "[18,Inf)"],
    ],
)
def test_labels_are_read_together(labels):
    assert bands.read(labels[::-1], "x") == [(18, inf), (5, 18), (0, 5)]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["0-4", "18+"], "gap between the groups '0-4', '18\\+'. Add 5-17"),
        (["0-9", "5-17"], "'0-9' and '5-17' overlap"),
        ([0, 5, "5"], "overlap"),
        (["0-4", "unknown"], "'unknown' is not a number, or a band"),
        (["(0, 5]"], "right=False"),
    ],
)
def test_bands_that_do_not_fit_together_are_named(labels, message):
    with pytest.raises(ValueError, match=message):
        bands.read(labels, "x")
