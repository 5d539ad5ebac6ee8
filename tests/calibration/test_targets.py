"""Which steps a target reads, in which units, and what it refuses."""

import epiweeks
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi import dates, storage
from jaxepi.calibration import Target
from jaxepi.calibration.observation.data import restored_target, stored_target
from jaxepi.calibration.observation.distributions import MODELS
from jaxepi.calibration.observation.future import next_periods
from jaxepi.calibration.observation.targets import data_of
from jaxepi.calibration.priors import Prior, prior_from
from jaxepi.calibration.problem import Problem
from tests.calibration.toys import Toy, clock, wave


def laid_out(target, **options):
    """The expected values and the loss of a target, on outputs that equal the step."""
    problem = Problem(Toy(clock, steps=50, scale=1.0), target, {"scale": (0.5, 1.5)}, **options)
    values = problem.values(np.full((1, 1, len(problem.priors)), 0.5), Prior.at_position)
    curves = problem.curves(problem.run(values, np.zeros((1, 1), int)), 1)
    expected = problem.expected(curves, values)
    return expected.ravel(), problem.loss(expected, values).item()


def total(first, last):
    return sum(range(first, last + 1))


def dated(*days):
    return pd.Series(1.0, pd.to_datetime(list(days)))


@pytest.mark.parametrize(
    ("target", "options", "expected"),
    [
        (Target("t_flow", 1), {}, [total(1, 50)]),
        (Target("t_flow", 1), {"steps": 9}, [total(1, 9)]),
        (Target("t_num", 1), {}, [45.5]),
        (Target("t_num", 1, at=7), {}, [7]),
        (Target("t_flow", 1, at=(3, 6)), {}, [total(3, 6)]),
        (Target("t_num", 1, at=(3, 6)), {}, [4.5]),
        (Target("t_num", 1, at=(3, 6), measure="incidence"), {}, [total(3, 6)]),
        (Target("t_num", [1, np.nan, 1, None, 1]), {}, [1, 3, 5]),
        (Target("t_flow", {14: 1, 7: 1}, period=7), {}, [total(1, 7), total(8, 14)]),
        (Target("t_num", {"b": 1, "a": 1}, by="g", at=5), {}, [10, 5]),
        (Target("t_num", {"a": 1, "b": 1}, by="g", at=5, fraction={"b": 0.1, "a": 0.4}), {}, [2, 1]),
        (Target("t_num", 1, at=8, per=100_000, sd=1), {}, [4000]),
        (Target("t_flow", 1, at=(1, 4), per=1, sd=1), {}, [10 / 200]),
        (Target("t_flow", 1, at=(1, 4), population=5000, fraction=0.5), {}, [10 / 200 * 2500]),
        # 2024-01-01 is a Monday, and 2024-01-10 a Wednesday.
        (Target("t_num", 1, at="2024-01-10"), {"start_date": "2024-01-01"}, [10]),
        (Target("t_flow", dated("2024-01-10"), period="week"), {"start_date": "2024-01-01"}, [total(8, 14)]),
        (Target("t_flow", dated("2024-01-10"), period="mmwr"), {"start_date": "2024-01-01"}, [total(7, 13)]),
        (Target("t_flow", dated("2024-01-06"), period="mmwr"), {"start_date": "2024-01-01"}, [total(1, 6)]),
        (Target("t_flow", dated("2024-02-10"), period="month"), {"start_date": "2024-01-01"}, [total(32, 60)]),
        (Target("t_flow", dated("2024-01-10"), period="week"), {"start_date": "2024-01-01", "step_days": 7}, [2]),
        (Target("t_flow", dated("2024-01-10"), period="mmwr"), {"start_date": "2024-01-01", "step_days": 7}, [13 / 7]),
        (Target("t_flow", 1, at="2024-01-10"), {"start_date": ("2024-01-01", "2024-01-02")}, [9.5]),
        (Target("t_flow", 1, at="2024-01-02"), {"start_date": ("2024-01-01", "2024-01-21")}, [0]),
        (Target("t_num", 1, at="2024-01-02"), {"start_date": ("2024-01-01", "2024-01-21")}, [1]),
    ],
)
def test_a_target_reads_its_own_steps_in_its_own_units(target, options, expected):
    np.testing.assert_allclose(laid_out(target, **options)[0], expected)


def test_mmwr_weeks_are_those_of_epiweeks_through_a_week_53():
    days = pd.date_range("2020-12-15", periods=5, freq="8D")
    start = pd.Timestamp("2020-12-01")
    weeks = [epiweeks.Week.fromdate(day.date()) for day in days]
    assert 53 in [week.week for week in weeks]
    expected = [sum((day - start.date()).days + 1 for day in week.iterdates()) for week in weeks]
    np.testing.assert_allclose(laid_out(Target("t_flow", dated(*days), period="mmwr"), start_date=start)[0], expected)


@pytest.mark.parametrize(
    ("options", "observed", "log_likelihood"),
    [
        ({}, 17, stats.poisson(20).logpmf(17)),
        ({"dispersion": 3}, 17, stats.nbinom(3, 3 / 23).logpmf(17)),
        ({"sd": 2.5}, 17, stats.norm(20, 2.5).logpdf(17)),
        ({"observation": "binomial", "population": 50}, 7, stats.binom(50, 0.1).logpmf(7)),
        ({"observation": "binomial", "population": 50, "per": 100}, 14, stats.binom(50, 0.1).logpmf(7)),
        ({"per": 100_000, "population": 300}, 9000, stats.poisson(30).logpmf(27)),
        ({"loss": lambda observed, simulated: abs(observed - simulated).sum()}, 17, -3),
    ],
)
def test_the_loss_is_scipys_negative_log_likelihood(options, observed, log_likelihood):
    assert laid_out(Target("t_num", observed, at=20, **options))[1] == pytest.approx(-log_likelihood)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("poisson", stats.poisson(8)),
        ("negative_binomial", stats.nbinom(20, 20 / 28)),
        ("binomial", stats.binom(20, 0.4)),
        ("normal", stats.norm(8, 20)),
        ("lognormal", stats.lognorm(20, scale=8)),
    ],
)
def test_observation_noise_has_the_law_of_its_likelihood(name, law):
    """The Dvoretzky-Kiefer-Wolfowitz bound: 20,000 draws stray 0.016 from their CDF with probability under 1e-4."""
    mean, shape = np.full(20_000, 8.0), np.array(20.0)
    draws = MODELS[name].draw(np.random.default_rng(1), mean, shape)
    points = law.ppf(np.linspace(0.02, 0.98, 25))
    assert np.abs((draws[:, None] <= points).mean(axis=0) - law.cdf(points)).max() < 0.016


def test_wide_positive_bounds_are_searched_on_a_log_scale():
    middle = np.array(0.5)
    assert prior_from("x", (0.001, 0.1)).at_position(middle) == pytest.approx(0.01)
    assert prior_from("x", (0.2, 0.4)).at_position(middle) == pytest.approx(0.3)
    assert prior_from("x", (0, 100)).at_position(middle) == pytest.approx(50)
    assert prior_from("x", stats.lognorm(1, scale=3)).at_position(middle) == pytest.approx(3)


WEEKLY = dated("2024-01-06", "2024-01-13")
GROUPS = pd.DataFrame({"time": 1, "group": ["a", "b"], "value": 1})


@pytest.mark.parametrize(
    ("output", "observed", "options", "message"),
    [
        ("deaths", 3, {}, "measure='incidence'"),
        ("x_flow", WEEKLY, {}, "7 days apart.*period='mmwr'"),
        ("x_flow", WEEKLY, {"period": "mmrw"}, "Did you mean 'mmwr'"),
        ("x_flow", WEEKLY, {"period": "month"}, "more than one value"),
        ("x_flow", WEEKLY, {"period": 7, "at": 3}, "leave out at="),
        ("x_flow", {"01/02/2024": 1}, {}, "Write dates as"),
        ("x_flow", pd.Series([1, 2]), {}, "a step must be a whole number from 1"),
        ("x_flow", [1, 2], {"period": "week"}, "needs dates"),
        ("x_flow", [1, "n/a"], {}, "'n/a'"),
        ("x_flow", [np.nan], {}, "no values"),
        ("x_flow", GROUPS, {}, "never added together"),
        ("x_flow", GROUPS.rename(columns={"value": "cases"}), {}, "needs the column 'value'"),
        ("x_flow", GROUPS, {"by": "g", "fraction": {"a": 0.1}}, "no entry for the group 'b'"),
        ("x_flow", 3, {"by": "g"}, "mapping by group"),
        ("x_flow", 3, {"at": (9, 2)}, "ends before it begins"),
        ("x_flow", 3, {"per": 100_000}, "give sd=, or population="),
        ("x_num", 0.3, {}, "give per=1"),
        ("x_flow", -3, {}, "negative"),
        ("x_flow", 3, {"sd": 0}, "sd must be a positive number"),
        ("x_flow", 3, {"observation": "poisson", "sd": 1}, "no meaning"),
        ("x_flow", 3, {"observation": "binomial"}, "needs population="),
        ("x_flow", 3, {"observation": "binomial", "population": 2}, "more cases"),
        ("x_flow", 3, {"loss": min, "sd": 1}, "replaces"),
    ],
)
def test_a_target_that_could_be_misread_is_refused(output, observed, options, message):
    with pytest.raises(ValueError, match=message):
        Target(output, observed, **options)


TOTAL = Target("x_flow", 3, at=(1, 20))
FREE = {"height": (1, 9)}


@pytest.mark.parametrize(
    ("targets", "parameters", "options", "message"),
    [
        (TOTAL, {"hieght": (1, 9)}, {}, "Did you mean 'height'"),
        (TOTAL, {"height": (9, 1)}, {}, "lower one first"),
        (TOTAL, {"height": 3}, {}, "put it in params="),
        (TOTAL, {}, {}, "nothing to calibrate"),
        (TOTAL, FREE, {"steps": 10}, "Give steps=20"),
        (TOTAL, FREE, {"start_date": "2024-01-01"}, "No target has dates"),
        (TOTAL, {"start_date": (1, 2)}, {}, r"start_date=\(earliest, latest\)"),
        ([TOTAL, TOTAL], FREE, {}, "name="),
        ({"x_flow": 3}, FREE, {}, "must be a Target"),
        (Target("x_flow", 3), FREE, {}, "give steps="),
        (Target("x_flow", 3, at=2, fraction="seen"), FREE, {}, "give its bounds"),
        (Target("x_flow", 3, at=2, sd="noise"), {"noise": (0, 1)}, {}, "above 0"),
        (Target("x_flow", 3, at=2, fraction="seen"), {"seen": stats.norm(0.5, 1)}, {}, "truncate the prior"),
        (Target("x_flow", {"A": 3}, at=2, by="g"), FREE, {}, "Did you mean 'a'"),
        (Target("x_flow", WEEKLY, period=7), FREE, {}, "give start_date="),
        (Target("x_flow", WEEKLY, period=7), FREE, {"start_date": "2024-01-07"}, "before the run can start"),
    ],
)
def test_targets_and_parameters_that_do_not_fit_together_are_refused_before_any_run(
    targets, parameters, options, message
):
    model = Toy(wave, height=5.0, width=10.0)
    with pytest.raises((ValueError, TypeError), match=message):
        Problem(model, targets, parameters, **options).require_free()
    assert not model.calls


def days_covered(evidence):
    return [f"{dates.spelled(x.first)[5:]}/{dates.spelled(x.last)[5:]}" for x in evidence.rows.itertuples()]


WEEKDAYS = dated(*pd.bdate_range("2024-01-08", "2024-01-15"))
BATCHES = ["01-06/01-08", *(f"01-{day:02}/01-{day:02}" for day in range(9, 13)), "01-13/01-15"]
CUT_SHORT = dated("2024-01-13", "2024-01-20", "2024-01-24")
MONTHS = ["01-01/01-31", "02-01/02-29"]


@pytest.mark.parametrize(
    ("observed", "period", "covered", "coming"),
    [
        (CUT_SHORT, "mmwr", ["01-07/01-13", "01-14/01-20", "01-21/01-24"], ["01-21/01-27", "01-28/02-03"]),
        (CUT_SHORT, "since last", ["01-07/01-13", "01-14/01-20", "01-21/01-24"], ["01-21/01-27", "01-28/02-03"]),
        (dated("2024-01-03", "2024-01-08"), "week", ["01-03/01-07", "01-08/01-14"], ["01-15/01-21", "01-22/01-28"]),
        (WEEKLY, "week ending friday", ["01-06/01-12", "01-13/01-19"], ["01-20/01-26", "01-27/02-02"]),
        (WEEKDAYS, "since last", BATCHES, ["01-16/01-16", "01-17/01-17"]),
        (
            WEEKDAYS[:5].rename("value").rename_axis("date").reset_index().assign(period=[3, 1, 1, 1, 1]),
            None,
            BATCHES[:5],
            ["01-13/01-15", "01-16/01-16"],
        ),
        (dated("2024-01-31", "2024-02-29"), "since last", MONTHS, ["03-01/03-31", "04-01/04-30"]),
        (pd.Series(1, pd.period_range("2024-01", periods=2, freq="M")), None, MONTHS, ["03-01/03-31", "04-01/04-30"]),
        (dated("2024-01-31", "2024-02-10"), "month", [MONTHS[0], "02-01/02-10"], [MONTHS[1], "03-01/03-31"]),
    ],
)
def test_each_value_covers_its_own_days_and_a_forecast_goes_on_from_them(observed, period, covered, coming):
    evidence = data_of(Target("x_flow", observed, period=period))
    assert days_covered(evidence) == covered and days_covered(next_periods(evidence, 2)) == coming


@pytest.mark.parametrize(
    ("days", "advice"),
    [
        (["2024-01-07", "2024-01-14"], "period='week' for weeks that end on those Sundays, 'mmwr' if they begin"),
        (["2024-01-08", "2024-01-15"], "'week ending monday' for weeks that end on those Mondays, 'week' if"),
        (["2024-01-01", "2024-02-01", "2024-03-01"], "period='month'"),
        (["2024-01-01", "2024-01-15"], "period=14"),
        (["2024-01-01", "2024-01-03", "2024-01-08"], "period='since last'.*zeros"),
    ],
)
def test_the_advice_on_periods_fits_the_dates(days, advice):
    with pytest.raises(ValueError, match=advice):
        Target("x_flow", dated(*days))


def test_days_that_may_not_be_gaps_are_questioned():
    with pytest.warns(UserWarning, match="no values at weekends.*since last"):
        Target("x_flow", WEEKDAYS.asfreq("D"))
    with pytest.warns(UserWarning, match="skips 2 days and has no zeros"):
        Target("x_flow", pd.Series(["2024-01-02", "2024-01-03", "2024-01-06", "2024-01-02"]).value_counts())


def test_shares_of_a_delay_go_by_their_labels():
    assert laid_out(Target("t_flow", {3: 1}, delay=pd.Series({2: 0.25, 1: 0.75})))[0] == pytest.approx([1.75])


def observed_of(ages, *targets, **options):
    """What some targets observe and expect of people with these ages."""
    model = je.Model(je.Population({"age": ages, "rank": ages}), states=["s"], processes=[], **options)
    fitted = je.particle_filter(model, list(targets), particles=2).fitted
    return list(zip(fitted["group"], fitted["observed"], fitted["fitted"], strict=True))


def counted(observed, by="age", **options):
    return Target("num", observed, by=by, at=1, name=f"{by} {observed}", **options)


def test_targets_band_a_number_each_in_its_own_way():
    explicit = counted({5: 1, "18+": 1}, by={"age": [0, 5, 18, 25]})
    stored = restored_target(storage.plain(stored_target(data_of(explicit))))
    assert stored.bands == data_of(explicit).bands
    targets = [counted({0: 1, 5: 1, 18: 1}), counted({"10 to 19": 1, "Y25T26": 1}), counted({1: 1, 2: 1}), explicit]
    with pytest.warns(UserWarning, match="age is exactly '1', '2', and not 3"):
        found = observed_of(np.arange(30), *targets)
    with pytest.warns(UserWarning, match=r"exactly '3', '7', and not 4. For bands, give by={'rank': \[3, 7\]}"):
        found += observed_of(np.arange(30), counted({3: 1, 7: 1}, by="rank"))
    assert [fitted for _, _, fitted in found] == [5, 13, 12, 10, 2, 1, 1, 13, 12, 1, 1]


LEVELS = ["0-4"] * 5 + ["5-17"] * 13 + ["18+"] * 12


def test_bands_match_levels_in_any_spelling_and_finer_ones_add_up():
    coarser = counted({"Under 18": 7, "≥18 years": 8}, fraction={"0-17": 0.5, "18+": 1})
    finer = counted({"<1": 1, "1-4": 2, "18-64": 3, "65+": 4})
    expected = [("Under 18", 7, 9), ("≥18 years", 8, 12), ("0-4", 3, 5), ("18+", 7, 12)]
    assert observed_of(LEVELS, coarser, finer) == expected


@pytest.mark.parametrize(
    ("ages", "target", "message"),
    [
        (LEVELS, counted({"0-9": 1, "10+": 1}), "'0-9' is not made of whole levels"),
        (LEVELS, counted({"18-64": 1}), "'18-64' is not made of whole levels"),
        (LEVELS, counted({"<1": 1, "1-4": 2}, per=100, sd=1), "only counts with the same settings"),
        (LEVELS, Target("level", {"0-17": 1}, by="age", at=1, measure="prevalence"), "is a mean"),
        (range(30), counted({"0-9": 1, "5-17": 1}), "overlap"),
        (range(30), counted({0: 1, 999: 1}), "999 is not an age"),
        (range(30), counted({"0-9": 1}, by={"age": [0, 5]}), "not made of the bands '0-4', '5\\+'"),
    ],
)
def test_groups_that_a_model_cannot_give_are_refused(ages, target, message):
    with pytest.raises(ValueError, match=message):
        observed_of(list(ages), target, outputs={"level": je.mean(lambda sim: sim.ids)})
