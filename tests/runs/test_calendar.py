"""Dates in models, scenarios, results and targets."""

from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi import dates
from tests.laws import P_VALUE


def clock(**options):
    """One event a step, times a parameter; and marks on some dates."""

    def tick(sim):
        return sim.record(t_flow=sim.params.rate, closed=je.during("2024-01-21", "2024-01-31", 1, 0)(sim))

    processes = [tick, je.event(lambda sim: sim.record(visit=1), at="2024-01-25")]
    outputs = {"day": lambda sim: sim.day_of_year, "after": lambda sim: sim.time >= sim.params.opens}
    parameters = {"rate": 1.0, "opens": 1000}
    return je.Model(
        je.Population(size=1), states=["s"], processes=processes, parameters=parameters, outputs=outputs, **options
    )


def dates_of(frame, column):
    return frame.loc[frame[column] > 0, "date"].dt.strftime("%m-%d").tolist()


def test_events_and_scenarios_take_dates_and_results_have_them(tmp_path):
    scenarios = pd.DataFrame({"scenario": ["a", "b"], "date": [None, "2024-01-14"], "rate": [1, 3]}, dtype=object)
    options = {"steps": "2024-02-05", "scenarios": scenarios, "params": {"opens": "2024-02-04"}}
    runs = je.simulate(clock(start_date="2024-01-03"), **options)
    frame = runs.to_frame().query("scenario == 'b'")
    assert dates_of(frame, "visit") == ["01-25"] and dates_of(frame, "after") == ["02-04", "02-05"]
    assert dates_of(frame, "closed")[::10] == ["01-21", "01-31"]
    assert abs(frame["day"] - (frame["date"].dt.day_of_year - 1)).max() < 1
    weekly = runs.weekly("t_flow").query("scenario == 'b'")
    assert weekly["t_flow"].tolist() == [3, 7, 21, 21, 21] and dates_of(weekly, "t_flow")[0] == "01-06"
    assert runs.mean()["date"].equals(runs.to_frame()["date"])
    assert runs.to_xarray()["t_flow"].sel(scenario="b").swap_dims(time="date").sel(date="2024-01-14") == 3
    assert runs.plot("t_flow").lines[0].get_xdata()[0] == np.datetime64("2024-01-03")
    runs.save(tmp_path / "runs")
    pd.testing.assert_frame_equal(je.load(tmp_path / "runs").to_frame(), runs.to_frame())
    first = je.simulate(clock(), start_date="2024-01-03", checkpoint=True, **options | {"steps": 9})
    rest = je.simulate(clock(), start=first, steps="2024-02-05").to_frame().query("scenario == 'b'")
    pd.testing.assert_frame_equal(rest.reset_index(drop=True), frame.iloc[9:].reset_index(drop=True))


def test_a_step_can_be_a_week():
    runs = je.simulate(clock(), start_date="2023-12-31", step_days=7, steps=10)
    assert dates_of(runs.to_frame(), "visit") == ["01-21"]
    assert runs.monthly("t_flow")["t_flow"].tolist() == pytest.approx([0, 25 / 7, 29 / 7])
    assert runs.weekly(period="month").equals(runs.monthly())
    assert dates_of(runs.weekly("t_flow", period="week ending friday"), "t_flow")[:2] == ["01-12", "01-19"]


@pytest.mark.parametrize(("days", "steps"), [(1, 24), (1, 1440), (365, 52), (1461, 48), (7, 2), (1, 10)])
def test_the_host_and_compiled_code_find_the_exact_step_of_a_date(days, steps):
    calendar = dates.Calendar(np.array([20_000 + 7 / 1440]), days / steps)
    start, times = round(float(calendar.first_days()) * 1440), np.array([1, 2, 53, 54, 1001])
    for time, day in zip(times, calendar.days(times), strict=True):
        for minute in round(day * 1440) - np.arange(2):
            exact = Fraction(int(minute) - start, 1440) * steps // days + 1
            assert exact == time - (minute < round(day * 1440)) == calendar.step_of(minute / 1440)
            assert dates.step_on(jnp.asarray(calendar.clocks(), jnp.int32), minute / 1440) == exact


def test_a_step_of_one_day_overrides_the_models():
    model, target = (
        clock(start_date="2024-01-03", step_days=7),
        je.Target("visit", 1, at="2024-01-25", measure="incidence"),
    )
    daily = je.particle_filter(model, target, step_days=1, particles=2)
    assert daily.trace["time"].tolist() == [23] and daily.fitted["fitted"].tolist() == [1]
    assert je.particle_filter(model, target, particles=2).trace["time"].tolist() == [4]


def test_dates_without_a_calendar_are_refused():
    with pytest.raises(ValueError, match="uses dates, so give the model or the run a start_date"):
        je.simulate(clock(), steps=5)
    with pytest.raises(ValueError, match="Write dates as 2024-01-31"):
        je.simulate(clock(start_date="2024-01-03"), steps=5, params={"rate": {"05/01/2024": 2}})


@pytest.fixture(scope="module")
def fitted_start():
    model, target = clock(), je.Target("t_flow", 30, at=("2024-01-01", "2024-02-10"), sd=4)
    return model, je.posterior(model, target, {}, start_date=("2024-01-01", "2024-01-20"), budget=500)


def test_a_fitted_start_stays_with_each_draw_and_dated_events_stay_on_their_dates(fitted_start):
    model, found = fitted_start
    scenarios = {"late": {"rate": {"2024-02-03": 0}, "opens": "2024-02-01"}}
    runs = je.simulate(model, given=found, replicates=30, scenarios=scenarios)
    assert runs.draws["start_date"].dt.date.nunique() > 5
    for sim, frame in runs.to_frame().groupby("sim"):
        assert frame["date"].iloc[0] == runs.draws["start_date"][sim - 1].round("D")
        assert dates_of(frame, "visit") == ["01-25"] and dates_of(frame, "closed")[::10] == ["01-21", "01-31"]
        assert dates_of(frame, "t_flow")[-1] == "02-02" and dates_of(frame, "after")[0] == "02-01"
    assert dates_of(runs.mean(), "visit") == dates_of(runs.quantiles(q=0.01), "visit") == ["01-25"]
    daily = runs.to_frame().groupby(["sim", pd.Grouper(key="date", freq="W-SAT")])["t_flow"].sum()
    weekly = runs.weekly("t_flow").set_index(["sim", "date"])["t_flow"]
    assert weekly.tolist() == daily.reindex(weekly.index, fill_value=0).tolist()


def test_runs_with_their_own_starts_go_on_by_date(fitted_start):
    model, found = fitted_start
    stopped = je.simulate(model, given=found, replicates=4, params={"opens": "2024-03-05"}, checkpoint=True)
    reached = stopped.to_frame().groupby("sim")["date"].max()
    assert reached.nunique() > 1
    for replicates in (2, 6):
        later = je.simulate(model, start=stopped, steps=70, replicates=replicates, params={"rate": {"2024-03-03": 0}})
        assert later.draws["start_date"].tolist() == list(np.resize(stopped.draws["start_date"], replicates))
        for _, frame in later.to_frame().groupby("sim"):
            assert dates_of(frame, "after")[0] == "03-05" and dates_of(frame, "t_flow")[-1] == "03-02"
    for passed in (reached.max(), "2023-12-01"):
        with pytest.raises(ValueError, match="has already run to that date in some replicates"):
            je.simulate(model, start=stopped, steps=70, params={"rate": {passed: 0}})
    step = (pd.Timestamp("2024-03-03") - stopped.draws["start_date"].max().round("D")).days + 1
    with pytest.raises(ValueError, match="which comes first depends on a replicate's start"):
        je.simulate(model, start=stopped, steps=70, params={"rate": {step: 2, "2024-03-03": 0}})
    with pytest.raises(ValueError, match="Give people_at as steps"):
        je.simulate(model, start=stopped, steps=70, people_at="2024-03-03")


@pytest.mark.parametrize(
    ("delay", "expected"), [(2, [4, 7]), ([0.5, 0, 0.5], [5, 7]), (stats.uniform(0.5, 2), [4.5, 7]), (0, [6, 7])]
)
def test_a_target_can_have_a_delay_and_a_background(delay, expected):
    weeks = pd.Series([5.0, 7.0], pd.to_datetime(["2024-01-13", "2024-01-20"]))
    target = je.Target("t_flow", weeks, period="mmwr", delay=delay, background=1.5, fraction=2, sd=5)
    found = je.particle_filter(clock(start_date="2024-01-07"), target, particles=2)
    assert found.fitted["fitted"].tolist() == pytest.approx(2 * np.array(expected) + 1.5)


def test_only_what_adds_up_over_time_is_summed_by_week(tmp_path):
    runs = je.simulate(clock(start_date="2024-01-07"), steps=15, params={"rate": 10}).assign(
        cost=lambda r: 3 * r["t_flow"] + r["num"],
        so_far=lambda r: r["t_flow"].cumsum(axis=-1),
        left=lambda r: 1000 - r["so_far"],
        again=lambda r: np.diff(r["so_far"], axis=-1, prepend=0),
        share=lambda r: r["again"] / (4 * r["t_flow"]),
    )
    runs.save(tmp_path / "runs")
    for each in (runs, je.load(tmp_path / "runs")):
        second_week = each.weekly().iloc[1]
        assert second_week[["cost", "so_far", "left", "again", "share"]].tolist() == [217, 100, 900, 70, 0.25]
    assert runs.weekly("so_far", measure="final")["so_far"].tolist() == [60, 130]
    assert runs.weekly("num", measure="total")["num"].tolist() == [7, 7]


def weekly_steps(*processes, **options):
    calendar = {"start_date": "2026-01-04", "step_days": 7, "steps": 5}
    return je.Model(je.Population(size=50), states=["s", "i"], processes=processes, **calendar, **options)


def test_no_time_of_an_event_is_lost(notes):
    days = ["2026-01-06", "2026-01-19", "2026-01-21", "2026-01-23", "moved"]
    fortnightly = je.event(lambda sim: sim.record(visit=1), at="2025-12-14", every=2)
    model = weekly_steps(je.event(je.first_cases("i", count=5), at=days), fortnightly, parameters={"moved": 5})
    with pytest.warns(UserWarning, match="at 2026-01-06 falls in step 1.*happens in step 2"):
        runs = je.simulate(model)
    assert runs["i_num"].ravel().tolist() == [0, 5, 20, 20, 25] and runs["visit"].ravel().tolist() == [0, 1, 0, 1, 0]
    assert any("whole step" in note and "2026-01-21" in note and "2025-12-14" not in note for note in notes)
    with pytest.warns(UserWarning) as caught:
        je.simulate(model, params={"moved": "2025-12-01"})
    assert any("moved (2025-12-01) comes before the run" in str(each.message) for each in caught)


def test_times_that_an_event_cannot_keep_are_refused():
    def visit(sim):
        return sim.record(visit=1)

    with pytest.raises(ValueError, match="several of the event's times fall in one step"):
        je.simulate(weekly_steps(je.event(visit, at=["2026-01-12", "2026-01-14"])))
    with pytest.raises(ValueError, match="begins before the run"):
        model = weekly_steps(je.event(visit, at="first", every=2), parameters={"first": 3})
        je.simulate(model, params={"first": "2025-12-01"})


def test_of_two_changes_in_one_step_the_later_holds():
    changes = {"rate": {"2024-01-14": 3, "2024-01-12": 2}}
    with pytest.warns(UserWarning, match="2024-01-12 and at 2024-01-14, which are both in step 2"):
        runs = je.simulate(clock(), start_date="2024-01-03", step_days=7, steps=10, params=changes)
    assert runs["t_flow"][0, 0, 1:].tolist() == [3] * 9


def test_a_fractional_count_is_right_on_average():
    """The excess over the whole part is binomial."""

    def dose(sim):
        return sim.record(few=sim.sample(0.4), some=sim.sample(sim.params.supply), all=sim.sample(0.3 * sim.count()))

    model = je.Model(je.Population(size=50), states=["s"], processes=[dose], parameters={"supply": 2.75})
    runs = je.simulate(model, steps=2001, seed=1)
    for name, whole, chance in (("few", 0, 0.4), ("some", 2, 0.75)):
        excess = runs[name][0, 0, 1:] - whole
        assert set(excess) == {0, 1} and stats.binomtest(excess.sum(), 2000, chance).pvalue > P_VALUE
    assert set(runs["all"][0, 0, 1:]) == {15}


def test_a_time_that_is_rounded_is_remarked_on():
    model = weekly_steps(je.event(lambda sim: sim.record(visit=1), at=2.6))
    with pytest.warns(UserWarning) as caught:
        runs = je.simulate(model, start_date="2026-01-04 18:00")
    assert dates_of(runs.to_frame(), "visit") == ["01-19"]
    assert all(any(text in str(x.message) for x in caught) for text in ("starts on 2026-01-05", "happens in step 3"))
