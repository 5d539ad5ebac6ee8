"""What layers and surveys make of matrices, weights and answers."""

import networkx as nx
import pandas as pd
import pytest

import jaxepi as je

AGES = ["0-9", "10-19", "20+"]
MATRIX = pd.DataFrame([[4, 2, 3], [2, 6, 6], [1, 2, 5]], AGES, ["0 to 9", "10 to 19", "20 and over"])


def ties(ages, matrix=MATRIX):
    return je.contact_matrix_layer(je.Population({"age": ages}), matrix).targets.tolist()


def test_a_matrix_serves_levels_that_are_finer_or_coarser(notes):
    assert ties([5] * 100 + [15] * 100 + [40] * 300) == pytest.approx([200, 200, 300, 300, 600, 750])
    assert not notes
    assert ties(["0-19"] * 200 + ["≥20"] * 300) == pytest.approx([750, 900, 700])
    finer = ties(["0-19"] * 200 + ["20-64"] * 200 + ["65+"] * 100, pd.DataFrame([[7, 4.5], [3, 5]], [0, 20], [0, 20]))
    assert finer == pytest.approx([700, 600, 1000 / 3, 300, 1000 / 3, 250 / 3])
    with pytest.raises(ValueError, match="'0-14' is not within one of the matrix's bands"):
        ties(["0-14"] * 200 + ["15+"] * 300)


def test_a_matrix_that_does_not_fit_its_people_is_remarked_on(notes):
    people = [5] * 100 + [15] * 100 + [40] * 300
    ties(people, MATRIX.T)
    assert "far from reciprocal" in notes[0] and "matrix.T" in notes[0]
    closed = je.readers.contact_matrix(MATRIX.set_axis([*AGES[:2], "20-39"]).set_axis([*AGES[:2], "20-39"], axis=1))
    with pytest.warns(UserWarning, match="ends with the age 20-39. The 300 people beyond"):
        assert ties(people, closed) == ties(people)
    with pytest.raises(ValueError, match="gap between the groups '0-9', '20\\+'"):
        ties(people, MATRIX.iloc[::2, ::2])


def test_weights_are_not_dropped_in_silence():
    people = je.Population(size=3)
    with pytest.warns(UserWarning, match="not 'weight'"):
        je.fixed_layer(people, nx.Graph([(0, 1), (1, 2, {"weight": 4})]))
    with pytest.warns(UserWarning, match="not 'minutes'"):
        je.recorded_layer(people, pd.DataFrame({"time": [1], "a": 0, "b": 1, "minutes": 20}))


ASKED = pd.DataFrame({"id": [1, 2], "tested": [True, False], "age": [20, 45], "band": ["18-39", "40+"], "race": [1, 2]})


def surveyed(term, **answers):
    return je.survey_targets(ASKED, pd.DataFrame({"id": [1, 2], **answers}), term, 10).targets.item()


def test_partners_answers_are_read_as_the_respondents_are():
    assert surveyed('nodematch("tested")', tested=["Yes", "no"]) == 5
    assert surveyed('nodematch("band")', band=["18 to 39", "40 and over"]) == 5
    assert surveyed('absdiff("age")', age=["22", "45"]) == 5
    with pytest.warns(UserWarning, match="age 999, where respondents have 20 to 45"):
        surveyed('absdiff("age")', age=[22, 999])


@pytest.mark.parametrize(
    ("term", "name", "answers"),
    [("nodematch", "tested", ["no", "DK"]), ("absdiff", "age", [22, "DK"]), ("nodematch", "race", [1, 9])],
)
def test_an_answer_that_no_respondent_could_give_is_named(term, name, answers):
    with pytest.raises(ValueError, match=f"1 partners have a '{name}'.*such as {answers[1]!r}"):
        surveyed(f'{term}("{name}")', **{name: answers})


def test_a_group_too_rare_for_the_population_is_named():
    asked = pd.DataFrame({"id": range(3), "site": [*"abc"], "w": [50, 49, 1]})
    with pytest.warns(UserWarning, match="nobody has the site c.*size of 100 or more"):
        je.survey_targets(asked, asked[["id", "site"]], 'edges + nodefactor("site")', 10, weight="w")
