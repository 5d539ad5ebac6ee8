import numpy as np
import pandas as pd
import pytest

from jaxepi.readers import hubverse, ilinet, rsvnet, series

# All values in this file are made up.
RSVNET = """\
"State","Season","Week ending date","Age Category","Sex","Race","Rate","Cumulative Rate","Type"
"RSV-NET","2023-24","2023-10-21","≥65 years","All","All","3.5","6.0","Crude Rate"
"RSV-NET","2023-24","2023-10-07","≥65 years","All","All","2.5","2.5","Crude Rate"
"RSV-NET","2023-24","2023-10-14","≥65 years","All","All",,,"Crude Rate"
"RSV-NET","2023-24","2023-10-07","5-17 years","All","All","0.4","0.4","Crude Rate"
"RSV-NET","2023-24","2023-10-07","≥75 years","All","All","4.5","4.5","Crude Rate"
"RSV-NET","2023-24","2023-10-07","All","All","All","1.1","1.1","Crude Rate"
"RSV-NET","2023-24","2023-10-07","All","Female","All","1.2","1.2","Crude Rate"
"RSV-NET","2023-24","2023-10-07","All","All","White, non-Hispanic","1.3","1.3","Crude Rate"
"RSV-NET","2023-24 (All Ages)","2023-10-07","All","All","White, non-Hispanic","1.4","1.4","Age adjusted Rate"
"Utah","2023-24","2023-10-07","All","All","All","1.5","1.5","Crude Rate"
"RSV-NET","2022-23","2023-09-30","All","All","All","0.6","50.6","Crude Rate"
"""
HUB = """\
"date","location","age_group","target","observation"
2023-01-14,"06","0-0.49","inc hosp",10.25
2023-01-14,"06","2-4","inc hosp",4.5
2023-01-14,"06","5-17","inc hosp",2
2023-01-14,"06","0-130","inc hosp",40.75
2023-01-14,"US","0-130","inc hosp",1400.5
"""
ILINET = """\
PERCENTAGE OF VISITS FOR INFLUENZA-LIKE-ILLNESS REPORTED BY SENTINEL PROVIDERS
REGION TYPE,REGION,YEAR,WEEK,% WEIGHTED ILI,AGE 0-4,AGE 25-49,AGE 25-64,ILITOTAL,TOTAL PATIENTS
National,X,2014,52,1.25,10,X,30,40,3200
National,X,2014,53,2.5,20,35,X,55,2200
National,X,2015,1,0,0,0,0,0,0
"""


def rows(frame):
    assert list(frame) == ["date", "group", "value"]
    return [(str(day.date()), group, None if np.isnan(value) else value) for day, group, value in frame.to_numpy()]


@pytest.mark.parametrize(
    "content",
    [
        RSVNET,
        RSVNET.encode("cp1252", errors="replace"),
        RSVNET.replace("≥", "="),
        RSVNET.encode().decode("cp1252"),
        RSVNET.replace('","', '";"').replace(",,,", ";;;").replace(".", ","),
        RSVNET.replace("2023-10-07", "10/7/2023").replace("2023-10-14", "10/14/2023"),
        RSVNET.replace('"All","3.5"', '"all.","3.5"'),
        RSVNET + "Total,,,,,,17.0,,\n",
    ],
    ids=["plain", "code page", "best fit", "read as cp1252", "continental", "us dates", "typed label", "totals"],
)
def test_rsvnet_gives_every_group_every_week_youngest_first(write, content):
    assert rows(rsvnet(write(content), season="2023/2024", age_groups=["65+", "5-17"])) == [
        ("2023-10-07", "5-17 years", 0.4),
        ("2023-10-14", "5-17 years", None),
        ("2023-10-21", "5-17 years", None),
        ("2023-10-07", "≥65 years", 2.5),
        ("2023-10-14", "≥65 years", None),
        ("2023-10-21", "≥65 years", 3.5),
    ]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [0.6, 1.1]),
        ({"column": "Cumulative Rate"}, [50.6, 1.1]),
        ({"season": "2023-24"}, [1.1]),
        ({"sex": "female"}, [1.2]),
        ({"race": "White, non-Hispanic"}, [1.3]),
        ({"state": "Utah"}, [1.5]),
    ],
)
def test_rsvnet_strata_are_chosen_and_never_summed(write, options, expected):
    assert rsvnet(write(RSVNET), **options)["value"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (RSVNET, {"age_groups": ["65+", "75+"]}, "'≥65 years' and '≥75 years' overlap"),
        (RSVNET, {"age_groups": ["All", "75+"]}, "overlap"),
        (RSVNET, {"age_groups": "18-64"}, "Unknown Age Category '18-64'.*Choose from"),
        (RSVNET, {"state": "Utha"}, "Did you mean 'Utah'"),
        (RSVNET, {"season": "2020-21"}, "Choose from '2022-23', '2023-24'"),
        ("".join(RSVNET.splitlines(True)[:6]), {}, "overlap. Choose some that do not with age_groups="),
        (RSVNET + RSVNET.splitlines()[6], {}, "lines 7 and 13 are for the same group and date"),
        (RSVNET.replace("2023-10-21", "2023-10-22"), {"age_groups": "65+"}, "line 2.*not a Saturday"),
        (RSVNET.replace('"3.5"', "-99"), {"age_groups": "65+"}, "line 2.*negative"),
        (RSVNET.replace('"Utah"', ""), {}, "line 11.*merged cells"),
        (HUB, {}, "has no column 'Rate'"),
    ],
    ids=lambda value: "file" if "\n" in value else None,
)
def test_rsvnet_refusals(write, content, options, message):
    with pytest.raises(ValueError, match=message):
        rsvnet(write(content), **options)


@pytest.mark.parametrize("damage", [{}, {'"06"': "6"}, {"2-4": "4-Feb", "5-17": "17-May"}, {"2-4": "02-Apr"}])
def test_hubverse_survives_a_spreadsheet(write, damage):
    content = HUB
    for old, new in damage.items():
        content = content.replace(old, new)
    found = hubverse(write(content), location="06", age_groups=["0-0.49", "2-4", "5-17"])
    assert rows(found) == [("2023-01-14", "0-0.49", 10.25), ("2023-01-14", "2-4", 4.5), ("2023-01-14", "5-17", 2)]


def test_hubverse_defaults(write):
    assert rows(hubverse(write(HUB), location="06")) == [("2023-01-14", "0-130", 40.75)]
    disjoint = write("".join(HUB.splitlines(True)[:4]))
    assert hubverse(disjoint)["group"].tolist() == ["0-0.49", "2-4", "5-17"]
    with pytest.raises(ValueError, match="location=, from '06', 'US'"):
        hubverse(write(HUB))


def test_hubverse_gives_what_was_published_by_a_date(write, notes):
    path = write(
        "as_of,target_end_date,location,observation\n"
        "2024-01-10,2024-01-06,US,5\n2024-01-17,2024-01-06,US,7\n2024-01-17,2024-01-13,US,2\n2024-01-24,2024-01-13,US,3\n"
    )
    assert hubverse(path, as_of="2024-01-16")["value"].tolist() == [5]
    assert hubverse(path, as_of="2024-01-17")["value"].tolist() == [7, 2]
    assert rows(hubverse(path, where={"as_of": "2024-01-24"})) == [("2024-01-13", "All", 3)]
    assert not notes
    assert hubverse(path)["value"].tolist() == [7, 3] and "as_of=" in notes[0]
    with pytest.raises(ValueError, match="no release by 2024-01-09. Its first is of 2024-01-10"):
        hubverse(path, as_of="2024-01-09")


def test_ilinet_dates_week_53_and_takes_a_week_without_patients_for_a_gap(write):
    name = "% WEIGHTED ILI"
    assert rows(ilinet(write(ILINET))) == [
        ("2014-12-27", name, 1.25),
        ("2015-01-03", name, 2.5),
        ("2015-01-10", name, None),
    ]
    by_age = ilinet(write(ILINET), column=["AGE 25-49", "AGE 0-4"])
    np.testing.assert_array_equal(by_age["value"], [10, 20, np.nan, np.nan, 35, np.nan])


def test_ilinet_regions_and_refusals(write):
    states = write(ILINET.replace("National,X", "States,Ohio") + "States,Utah,2014,52,9.5,1,1,X,2,21\n")
    assert ilinet(states, region="Utah")["value"].tolist() == [9.5]
    with pytest.raises(ValueError, match="region=, from 'Ohio', 'Utah'"):
        ilinet(states)
    with pytest.raises(ValueError, match="line 4.*not an MMWR week of 2015"):
        ilinet(write(ILINET.replace("2014,53", "2015,53")))
    for columns in (["AGE 25-49", "AGE 25-64"], ["ILITOTAL", "AGE 0-4"]):
        with pytest.raises(ValueError, match="same visits"):
            ilinet(write(ILINET), column=columns)


def test_series_finds_its_columns_and_shows_absent_days(write):
    path = write("Ward 3\nill,remark,onset\n4,,2020-03-05\n1,first,2020-03-01\n2,,2020-03-02\n3,,2020-03-03\n")
    found = series(path)
    assert found["date"].tolist() == pd.date_range("2020-03-01", periods=5).tolist()
    assert set(found["group"]) == {"ill"}
    np.testing.assert_array_equal(found["value"], [1, 2, 3, np.nan, 4])


def test_series_leaves_irregular_dates_alone(write):
    found = series(write("date,n\n2020-01,1\n2020-02,2\n2020-03,3\n"), date_format="%Y-%m")
    assert rows(found) == [("2020-01-01", "n", 1), ("2020-02-01", "n", 2), ("2020-03-01", "n", 3)]


def test_series_wide_and_long_agree(write):
    wide = write("date,10-14,5-9\n2020-03-01,2,1\n", "wide.csv")
    long = write("date,age,n\n2020-03-01,10-14,2\n2020-03-01,9-May,1\n", "long.csv")
    expected = [("2020-03-01", "5-9", 1), ("2020-03-01", "10-14", 2)]
    assert rows(series(wide, column=["10-14", "5-9"])) == rows(series(long, group="age")) == expected
    with pytest.raises(ValueError, match="column=, from '10-14', '5-9'"):
        series(wide)
    with pytest.raises(ValueError, match="lines 2 and 3.*where=.*group='age'"):
        series(long)


def test_series_refuses_a_total_beside_its_parts(write):
    path = write("group,date,value\nNorth,2020-03-01,1\nSouth,2020-03-01,2\nTotal,2020-03-01,3\n")
    with pytest.raises(ValueError, match="'Total' and 'North' overlap"):
        series(path)
    assert series(path, where={"group": ["North", "South"]})["value"].tolist() == [1, 2]
    assert series(path, where={"group": "Total"})["value"].tolist() == [3]


def test_series_reads_back_what_a_reader_returned(write):
    found = rsvnet(write(RSVNET), age_groups=["5-17", "65+"])
    pd.testing.assert_frame_equal(series(write(found.to_csv())), found)
