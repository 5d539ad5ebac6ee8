from math import inf

import pytest

from jaxepi.readers.ages import overlap, span


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["1-4", "1-4 years", "1–4", "AGE 1-4", "1 to 4", "[1,5)", "4-Jan", "01-Apr", "Jan-04", "1-4.99"], (1, 5)),
        (["0-<6 months", "0-0.49", "0-5 months", "<6 mo"], (0, 0.5)),
        (["6mo-<12 months", "0.5-0.99"], (0.5, 1)),
        (["0-<1 year", "<1", "under 1", "0"], (0, 1)),
        (["≥65 years", "?65 years", "=65 years", "â‰¥65 years", ">=65", "65+", "65-130", "65 and over"], (65, inf)),
        (["≥18 years (Adults)"], (18, inf)),
        (["All", "0-130", "Total"], (0, inf)),
        (["North", "2023-24", "2023-2024", "9-5", ""], None),
    ],
)
def test_spellings_of_one_group(labels, expected):
    assert [span(label) for label in labels] == [expected] * len(labels)


def test_overlap():
    assert overlap(["5-17", "0-4", "65+"]) is None
    assert overlap(["0-5", "5-10", "10-15"]) is None
    assert overlap(["0-<2", "1-4"]) == ("0-<2", "1-4")
    assert overlap(["18-49", "65+", "75-84"]) == ("65+", "75-84")
    assert overlap(["North", "Total"]) == ("Total", "North")
