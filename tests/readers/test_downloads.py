"""Tables in the layouts of the UN, the US Census, Prem et al., JHU, the hubverse and R. All values are made up."""

import inspect
import io

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi import readers
from jaxepi.calibration.observation.targets import data_of

WPP = """\
LocID,Location,Time,AgeGrp,AgeGrpStart,PopMale,PopTotal
4,Avalon,2021,0-4,0,20,41
4,Avalon,2022,10+,10,300,610
4,Avalon,2022,0-4,0,22,45
4,Avalon,2022,5-9,5,21,43
8,Brill,2022,0-4,0,..,..
"""
WPP_WIDE = "Country,Year,age0,age5,age10\nAvalon,2022,45,43,610\nBrill,2022,..,7,90\n"
CENSUS = "SEX,AGE,POP2021,POP2022\n0,0,8,10\n0,1,9,12\n0,2,7,15\n0,999,24,37\n1,0,4,5\n1,999,4,5\n"
CODED = "AGEGRP,TOT_POP\n0,50\n1,10\n2,25\n3,15\n"
LIFE = """\
Location,Time,Sex,AgeGrp,AgeGrpStart,mx,qx,ex
Avalon,2022,Female,0,0,0.03,0.02,40
Avalon,2022,Female,1-4,1,0.002,0.004,40
Avalon,2022,Female,5+,5,0.04,1,25
Avalon,2022,Male,0,0,0.05,0.04,38
Brill,2021,Female,0,0,..,..,..
"""
PREM = "iso3c,location_contact,age_contactor,age_cotactee,mean_number_of_contacts\n" + "".join(
    f"{place},{pair},{scale * contacts}\n"
    for place, scale in (("AVA,home", 1), ("AVA,all", 3), ("BRI,home", 2))
    for pair, contacts in (("5+,0 to 4", 0.5), ("0 to 4,0 to 4", 1.5), ("0 to 4,5+", 2.5), ("5+,5+", 4))
)
JHU = "Province/State,Country/Region,Lat,4/29/20,4/30/20,5/1/20,5/2/20\n,Avalon,1.5,3,4,,12\nEast,Brill,2.5,0,1,1,2\n"
JHU += "West,Brill,3.5,1,1,2,5\n"
CASES = "id,onset,age\na,2024-03-04,70\nb,2024-03-01,4.5\nc,2024-03-04,17\nd,2024-03-02,30\n"
ORACLE = "target,target_end_date,location,horizon,oracle_value\nhosp,2024-02-03,US,0,61\nhosp,2024-02-03,US,1,61\n"
ORACLE += "hosp,2024-02-10,US,0,47\nhosp,soon,06,0,<5\n"
HUB = "date,age_group,target,observation\n" + "".join(
    f"2024-02-{day},{ages},{target},{value}\n"
    for target in ("inc hosp", "hosp rate")
    for day, ages, value in (("03", "0-4", 2), ("03", "5-17", 3), ("03", "0-130", 9), ("10", "0-4", 1))
)
COVID = """\
CATCHMENT,NETWORK,MMWR-YEAR,MMWR-WEEK,AGE CATEGORY,WEEKLY RATE
Entire Network,COVID-NET,2022,1,65+ yr,31
Entire Network,COVID-NET,2022,1,65-74 yr,19
Entire Network,EIP,2022,1,65+ yr,30
Ohio,IHSP,2022,1,65+ yr,28
"""
AVALON, HOME = {"Location": "Avalon", "Time": 2022}, {"iso3c": "AVA", "location_contact": "home"}
SIZES, MATRIX = {0: 45, 5: 43, 10: 610}, {0: [1.5, 2.5], 5: [0.5, 4]}
MONTHLY = {"2021-11-01": 7, "2021-12-01": 9}

READ = [
    ("age_distribution", WPP, {"where": AVALON}, SIZES),
    ("age_distribution", WPP, {"where": AVALON, "column": "PopMale", "ages": [0, 10]}, {0: 43, 10: 300}),
    ("age_distribution", WPP_WIDE, {"where": {"Country": "Avalon"}}, SIZES),
    ("age_distribution", CENSUS, {"where": {"SEX": 0}, "column": "POP2022"}, {0: 10, 1: 12, 2: 15}),
    ("age_distribution", CENSUS, {"where": {"SEX": 0}, "column": "POP2022", "ages": [0, 2]}, {0: 22, 2: 15}),
    ("age_distribution", CODED, {"ages": [0, 5, 10]}, {0: 10, 5: 25, 10: 15}),
    ("age_distribution", "AGE,OBS_VALUE\nY_LT5,45\nY5T9,43\nY_GE10,610\n_T,698\n", {}, SIZES),
    ("life_table", LIFE, {"where": AVALON, "sex": "female"}, [0.02, *[1 - 0.996**0.25] * 4, -np.expm1(-1 / 25)]),
    ("life_table", LIFE, {"year": 2022, "sex": "female", "column": "mx"}, -np.expm1([-0.03, *[-0.002] * 4, -0.04])),
    ("life_table", "AgeGrpStart,mx\n0,0.05\n1,0.01\n5,0.002\n", {}, -np.expm1([-0.05, *[-0.01] * 4, *[-0.002] * 4])),
    ("age_distribution", ",lower.age.limit,n\n1,0,45\n2,5,43\n3,10,610\n", {}, SIZES),
    ("age_distribution", "age,2022\nTotal population,698\n<5,45\n5-9,43\n10-over,610\nUNK,0\n", {}, SIZES),
    ("life_table", "age,male,female\n0,0.03,0.02\n1,0.002,0.001\n", {"column": "female"}, [0.02, 0.001]),
    ("series", ",date,n\n1,2024-02-01,7\n", {}, {"2024-02-01": 7}),
    ("series", "From,2024-01-01,2024-03-01\ndate,n,note\n2024-02-01,7,\n", {}, {"2024-02-01": 7}),
    ("contact_matrix", ",to,from,n\n1,5,0,2.5\n2,0,5,0.5\n3,0,0,1.5\n4,5,5,4\n", {}, MATRIX),
    ("contact_matrix", PREM, {"where": HOME}, MATRIX),
    ("contact_matrix", "ages,X0.4,X5.\n0-4,1.5,2.5\n5+,0.5,4\n", {}, MATRIX),
    ("series", JHU, {"where": {"Country/Region": "Brill", "Province/State": "West"}}, [1, 1, 2, 5]),
    ("series", JHU, {"where": {"Country/Region": "Brill"}, "group": "Province/State"}, [0, 1, 1, 2, 1, 1, 2, 5]),
    ("series", "name,X4.29.20,X4.30.20\nAvalon,3,4\n", {}, {"2020-04-29": 3, "2020-04-30": 4}),
    ("series", JHU, {"where": {"Province/State": None}, "cumulative": True}, [1, np.nan, 8]),
    ("series", CASES, {"line_list": True}, {"2024-03-01": 1, "2024-03-02": 1, "2024-03-03": 0, "2024-03-04": 2}),
    ("series", CASES, {"line_list": True, "age_groups": ["0-17", "65+"]}, [1, 0, 0, 1, 0, 0, 0, 1]),
    ("series", "year,month,n\n2021,11,7\n2021,12,9\n", {}, MONTHLY),
    ("series", "mo,yr,n\nNov,2021,7\nDec,2021,9\n", {"date": ("mo", "yr")}, MONTHLY),
    ("series", "month,n\n2021-11,7\n2021-12,9\n", {}, MONTHLY),
    ("series", "time,n\n2021.833,7\n2021.917,9\n", {"years": "start"}, MONTHLY),
    ("series", "time,n\n2021.91667,7\n2022,9\n", {"years": "end"}, {"2021-11-30": 7, "2021-12-31": 9}),
    ("series", "day,month,year,n\n3,2,2024,7\n4,2,2024,9\n", {}, {"2024-02-03": 7, "2024-02-04": 9}),
    ("series", "date,area,n\n01/02/2024,a,7\n13/02/2024,b,<5\n", {"where": {"area": "a"}}, {"2024-02-01": 7}),
    ("series", "date,area,n\n2024-02-01,X1,7\nnever,Y1,9\n", {"where": {"area": "X1"}}, {"2024-02-01": 7}),
    ("hubverse", ORACLE, {"location": "US", "where": {"horizon": 0}}, {"2024-02-03": 61, "2024-02-10": 47}),
    ("hubverse", HUB, {"target": "inc hosp", "age_groups": "Under 18"}, [5, np.nan]),
    ("rsvnet", COVID, {"network": "COVID-NET", "age_groups": "65+"}, {"2022-01-08": 31}),
    ("rsvnet", COVID, {"network": "COVID-NET", "state": "Ohio"}, {"2022-01-08": 28}),
    ("parameters", "param,value,type\nstart,Inf,numeric\nend,-inf,numeric\n", {}, {"start": np.inf, "end": -np.inf}),
    ("parameters", "param,arm,high\nx,a,Inf\nx,b,?\n", {"where": {"arm": "a"}, "column": "high"}, {"x": np.inf}),
]


def plain(found):
    if isinstance(found, pd.DataFrame) and "date" in found:
        return list(zip(found["date"].dt.strftime("%Y-%m-%d"), found["value"], strict=True))
    return list((found.T.to_dict("list") if isinstance(found, pd.DataFrame) else found).items())


@pytest.mark.parametrize(("reader", "content", "options", "right"), READ, ids=range(len(READ)))
def test_a_download_is_read_however_it_is_saved(write, reader, content, options, right):
    cells = pd.read_csv(io.StringIO(content), dtype=str, keep_default_na=False)
    saved = [write(content), write(content.replace(",", ";").upper(), "a.csv"), cells]
    for source in saved[:: 2 if reader == "parameters" else 1]:
        found = plain(getattr(readers, reader)(source, **options))
        if isinstance(right, dict):
            assert found == list(right.items())
        else:
            np.testing.assert_allclose([value for _, value in found], right)


REFUSED = [
    ("age_distribution", WPP, {}, "same group.*where="),
    ("age_distribution", WPP_WIDE, {}, "where={'Country': 'Avalon'}"),
    ("age_distribution", CENSUS, {"where": {"SEX": 0}}, "column=, from 'POP2021', 'POP2022'"),
    ("age_distribution", "age,n\n0,5\n1,6\n999,2\n", {}, "'999' is not an age.*where="),
    ("age_distribution", "0-4,30\n18+,80\n", {}, "gap.*Add 5-17"),
    ("age_distribution", WPP, {"where": AVALON, "ages": [0, 7]}, "'5-9' is not within one of the bands"),
    ("life_table", "age,mx\n0,6.1\n1,0.4\n", {}, "too high"),
    ("contact_matrix", PREM, {}, "same two groups.*where="),
    ("contact_matrix", PREM.replace("AVA,home,5+,5+", "AVA,work,5+,5+"), {"where": HOME}, "no row for age_contactor"),
    ("contact_matrix", PREM.replace("5+,5+", "5+,5 up"), {"where": HOME}, "no row for .* '5 up'"),
    ("series", JHU, {"where": {"Country/Region": "Brill"}}, "group='Province/State'"),
    ("series", CASES, {}, "line_list=True"),
    ("series", "onset,kg\n2024-03-01,70\n2024-03-01,80\n", {}, "line_list=True"),
    ("series", "year,month,n\n2021,11,7\n", {"weeks": "iso"}, "hold months"),
    ("series", "time,n\n2021.25,7\n", {"date": "time"}, "years='end'"),
    ("series", "ecdc_week,n\n2024-05,7\n", {}, "weeks='mmwr' or weeks='iso'"),
    ("series", "episode_week,n\n2024-05,7\n", {}, "weeks='mmwr' or weeks='iso'"),
    ("series", "area,date,n\na,2024-02-01,1\n,2024-02-02,2\n", {"where": {"area": "a"}}, "merged cells"),
    ("hubverse", HUB, {"target": "hosp rate", "age_groups": "0-17"}, "does not add up"),
    ("rsvnet", COVID, {"age_groups": ["65+", "65-74"]}, "overlap"),
]


@pytest.mark.parametrize(("reader", "content", "options", "message"), REFUSED, ids=range(len(REFUSED)))
def test_a_table_that_is_in_doubt_names_the_option_that_settles_it(write, reader, content, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(readers, reader)(write(content), **options)


def test_every_reader_of_tables_chooses_rows_and_columns(write):
    for reader in (getattr(readers, name) for name in readers.__all__):
        names = set(inspect.signature(reader).parameters)
        assert {"where", "column"} <= names or "path" not in names
    table = write("scenario,study,rate,cost\nbase,a,1,2\nbase,b,?,3\n")
    assert readers.scenarios(table, where={"study": "a"}, column="rate").to_numpy().tolist() == [["base", 1]]
    table = write("who,whom,when,room\n1,2,20,lab\n3,3,never,hall\n")
    found = readers.timed_contacts(table, step_seconds=20, where={"room": "lab"}, column=["when", "who", "whom"])
    assert found[1].to_numpy().tolist() == [[1, 0, 1, 1]]


def test_an_increase_covers_the_days_since_the_last_total(write):
    new = readers.series(write(JHU), where={"Country/Region": "Avalon"}, cumulative=True)
    rows = data_of(je.Target("si_flow", new)).rows
    assert rows["value"].tolist() == [1, 8] and (rows["last"] - rows["first"] + 1).tolist() == [1, 2]
    with pytest.warns(UserWarning, match="falls 1 times, first on 2020-04-30"):
        readers.series(write(JHU.replace("3,4,", "5,4,")), where={"Country/Region": "Avalon"}, cumulative=True)


def test_cases_without_a_date_are_not_dropped_in_silence(write):
    with pytest.warns(UserWarning, match="1 of 5 cases, from line 6, have no 'onset'"):
        assert readers.series(write(CASES + "e,NA,50\n"), line_list=True)["value"].sum() == 4


def test_a_closed_last_band_and_a_code_reach_the_population(write):
    sizes = readers.age_distribution(write("age,people\n0-17,20\n18-49,80\n"))
    for given in (sizes, {"0-17": 20, "18-49": 80}):
        assert 49 < je.synthetic_population(200, given)["age"].max() < 50
    with pytest.raises(ValueError, match="999 is not an age"):
        je.synthetic_population(200, {0: 20, 18: 80, 999: 100})
