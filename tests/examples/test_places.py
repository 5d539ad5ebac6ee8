"""The studies of measles in a city and of two variants in a country keep their own rules."""

import numpy as np
import pytest

import jaxepi as je
from tests.examples.support import example

pytestmark = pytest.mark.long


def test_measles_responses_act_only_where_they_are_chosen():
    model = example("measles")["build"](10_000)
    runs = je.simulate(model, scenarios=model.scenarios, replicates=2, steps=70, params={"doses_a_day": 3})
    assert runs["doses"].max((1, 2)).tolist() == [0, 3, 3]
    assert runs["school_days_lost"].any((1, 2)).tolist() == [False, False, True]


def test_two_variants_run_in_another_country_with_doses_for_the_oldest_and_schools_that_close():
    study = example("two_variants")
    closure = {"closure": study["SCENARIOS"]["and school closure"] | {"testing": 0.01, "open": {20: 0, 30: 1}}}
    histories = ["transmissions", "people"]
    runs = je.simulate(study["build"](3000, "Nigeria"), scenarios=closure, replicates=1, steps=40, histories=histories)
    people, at_school = runs.people(), runs.transmissions().query("layer == 'school'")["time"]
    assert people["vaccinated"].sum() == 39 * 9
    assert people.query("vaccinated")["age"].min() >= people.query("not vaccinated")["age"].max()
    assert np.histogram(at_school, [1, 20, 30, 41])[0].astype(bool).tolist() == [True, False, True]
