"""Published figures from CDC, MIDAS, the BMJ (1978), NCHS, SSA, Mistry et al. (2021) and SocioPatterns."""

import numpy as np
import pytest

from jaxepi import readers

NETWORK = "rsvnet_20251224_network.csv"
MISTRY = "United_States_country_level_{}_18.csv"


def on(frame, day):
    return frame.loc[frame["date"] == day, "value"].item()


def test_rsvnet_weeks(real_data):
    assert on(readers.rsvnet(real_data / NETWORK), "2022-11-12") == 5.1
    assert on(readers.rsvnet(real_data / NETWORK, age_groups="0-<6 months"), "2022-11-12") == 265.8
    assert len(readers.rsvnet(real_data / NETWORK, season="2018-19")) == 31


def test_rsvnet_season_totals(real_data):
    options = {"season": "2023-24", "age_groups": ["<1", "1-4", "5-17", "18-49", "50-64", "65+"]}
    totals = [1413.5, 300.1, 16.0, 8.7, 32.4, 107.9]
    cumulative = readers.rsvnet(real_data / NETWORK, column="Cumulative Rate", **options)
    assert cumulative.groupby("group", sort=False)["value"].last().tolist() == totals
    # Each of 52 rates is rounded to 0.1, with a uniform error of variance 0.1² / 12: allow three standard errors.
    weekly = readers.rsvnet(real_data / NETWORK, **options).groupby("group", sort=False)["value"].sum()
    np.testing.assert_allclose(weekly, totals, rtol=0, atol=3 * 0.1 * np.sqrt(52 / 12))


def test_rsvnet_strata_and_blanks(real_data):
    path = real_data / "rsvnet_20251224_allstrata.csv"
    assert on(readers.rsvnet(path), "2022-11-12") == 5.1
    assert on(readers.rsvnet(path, state="Utah", race="Hispanic"), "2022-11-12") == 7.3
    adults = [["18+"], ["18-49", "50-64", "65+"], ["18-29", "30-39", "40-49", "65-74", "75+"], ["75-84", "85+"]]
    parts = [readers.rsvnet(path, state="New Mexico", season="2016-17", age_groups=groups) for groups in adults]
    assert sum(part["value"].isna().sum() for part in parts) == sum(map(len, parts)) == 352


def test_hubverse(real_data):
    path = real_data / "hub_time-series.csv"
    assert on(readers.hubverse(path, location="US"), "2022-11-12") == pytest.approx(17274.403, abs=5e-4)
    assert on(readers.hubverse(path, location="06", age_groups="0-4"), "2018-10-13") == 24.25103


def test_ilinet(real_data):
    weighted = readers.ilinet(real_data / "ILINet.csv")
    assert len(weighted) == 1438
    assert on(weighted, "2018-02-03") == 7.52851
    assert on(readers.ilinet(real_data / "ILINet.csv", column="ILITOTAL"), "2018-02-03") == 86095


def test_boarding_school(real_data):
    in_bed = readers.series(real_data / "influenza_england_1978_school.csv", column="in_bed")
    assert len(in_bed) == 14
    assert on(in_bed, "1978-01-27") == in_bed["value"].max() == 298


def test_life_tables(real_data):
    nchs = readers.life_table(real_data / "life_table2011.csv")
    ssa = readers.life_table(real_data / "PerLifeTables_F_Hist_TR2023.csv", year=2019)
    assert (len(nchs), len(ssa)) == (101, 120)
    assert (nchs[0], ssa[0]) == pytest.approx((0.006058, 0.005046))


def test_contact_matrices(real_data):
    ages = [*range(0, 85, 5), 84]
    overall = readers.contact_matrix(real_data / MISTRY.format("M_overall_contact_matrix"), ages=ages)
    sizes = readers.age_distribution(real_data / MISTRY.format("age_distribution"), ages=ages)
    assert overall.loc[0, 5] == pytest.approx(1.592948, abs=5e-7)
    assert (overall.sum(axis=1) * sizes).sum() / sizes.sum() == pytest.approx(12.6172, abs=5e-5)
    weights = {"household": 4.11, "school": 11.41, "work": 8.07, "community": 2.79}
    settings = {name: readers.contact_matrix(real_data / MISTRY.format(f"F_{name}_setting")) for name in weights}
    # The weights are published to two decimal places.
    error = abs(sum(weights[name] * settings[name] for name in weights) - overall.to_numpy())
    assert (error <= 0.005 * sum(settings.values())).all(axis=None)


def test_workplace_contacts(real_data):
    people, contacts = readers.timed_contacts(
        real_data / "tij_InVS.dat", step_seconds=20, people=real_data / "workplace_InVS_metadata.txt"
    )
    assert (len(contacts), len(people), len(contacts[["a", "b"]].drop_duplicates())) == (9827, 92, 755)
    assert people["original_id"][contacts.loc[0, ["a", "b"]]].tolist() == [492, 938]
