import pytest

from jaxepi.readers import contact_matrix, timed_contacts

# All values in this file are made up.
MATRIX = [[1.5, 2.5], [0.5, 4.0]]
TIJ = "130 40 7\n140 7 40\n150 7 315\n310 315 40\n"
PEOPLE = "315\tSales\n7\tLab\n99\tLab\n40\tsales.\n8\tSales\n"


@pytest.mark.parametrize(
    ("content", "name", "index"),
    [
        ("1.5,2.5\n0.5,4\n", "group", [0, 1]),
        ("Contacts a day;\n1,5;2,5\n0,5;4\n", "group", [0, 1]),
        (",0,1\n0,1.5,2.5\n1,0.5,4\n", "group", [0, 1]),
        ('"","V1","V2"\n"1",1.5,2.5\n"2",0.5,4\n', "group", [0, 1]),
        ("X1,X2\n1.5,2.5\n0.5,4\n", "group", [0, 1]),
        (",staff,residents\nstaff,1.5,2.5\nresidents,0.5,4\n", "group", ["staff", "residents"]),
        ("age,0,18\n0,1.5,2.5\n18,0.5,4\n", "age", [0, 18]),
        ("0-17,18+\n1.5,2.5\n0.5,4\n", "age", [0, 18]),
        ('"[0,18)",1.5,2.5\n18+,0.5,4\n', "age", [0, 18]),
        (",18+,0-17\n0-17,2.5,1.5\n18+,4,0.5\n", "age", [0, 18]),
        (",18+,0-17\n18+,4,0.5\n0-17,2.5,1.5\n", "age", [0, 18]),
        (",0-4,9-May\n0-4,1.5,2.5\n9-May,0.5,4\n", "age", [0, 5]),
    ],
)
def test_matrix_layouts(write, content, name, index):
    matrix = contact_matrix(write(content))
    assert matrix.to_numpy().tolist() == MATRIX
    assert (matrix.index.name, matrix.index.tolist(), matrix.columns.tolist()) == (name, index, index)


def test_ages_label_a_bare_matrix(write):
    matrix = contact_matrix(write("1.5,2.5\n0.5,4\n"), ages=[0, 20])
    assert (matrix.index.name, matrix.loc[0, 20]) == ("age", 2.5)


@pytest.mark.parametrize(
    ("content", "ages", "message"),
    [
        ("1.5,2.5,3.5\n0.5,4,1\n", None, "2 rows and 3 columns"),
        ("1.5,2.5\n0.5,4\n2,6.5\n", None, "3 rows and 2 columns"),
        ("1.5,\n0.5,4\n", None, "line 1.*not a number of contacts"),
        ("1.5,2.5\n-0.5,4\n", None, "line 2.*not a number of contacts"),
        (",a,b\na,1,2\nc,3,4\n", None, "same groups"),
        (",0-4,Total\n0-4,1,1\nTotal,1,1\n", None, "overlap"),
        ("1.5,2.5\n0.5,4\n", [0, 5, 10], "2 rising lower bounds"),
        ("1.5,2.5\n0.5,4\n", [5, 0], "2 rising lower bounds"),
        ("0-17,18+\n1.5,2.5\n0.5,4\n", [0, 20], "start at"),
    ],
)
def test_matrix_refusals(write, content, ages, message):
    with pytest.raises(ValueError, match=message):
        contact_matrix(write(content), ages=ages)


@pytest.mark.parametrize(
    "content",
    [
        TIJ,
        "# t i j\n" + TIJ.replace(" ", "\t"),
        TIJ.replace("\n", " Lab Lab\n"),
        "j,i,t\n7,40,130\n40.0,007,140\n315,7,150\n40,315,310\n",
        "first;second;time\n40;7;130,5\n7;40;140\n7;315;150\n315;40;310\n",
    ],
)
def test_contacts_become_steps_and_row_numbers(write, content):
    people, contacts = timed_contacts(write(content), step_seconds=100, people=write(PEOPLE, "people.txt"))
    assert people.to_dict("list") == {
        "original_id": [7, 8, 40, 99, 315],
        "group": ["Lab", "Sales", "Sales", "Lab", "Sales"],
    }
    assert contacts.to_dict("list") == {"time": [1, 1, 3], "a": [0, 0, 2], "b": [2, 4, 4], "records": [2, 1, 1]}


def test_start_moves_the_boundaries_between_steps(write):
    people, contacts = timed_contacts(write(TIJ), step_seconds=100, start=40)
    assert people.to_dict("list") == {"original_id": [7, 40, 315]}
    assert contacts["time"].tolist() == [1, 2, 2, 3]


def test_text_ids_and_named_attributes(write):
    roll = write("age,id\n41,bo\n35,al\n", "people.csv")
    people, contacts = timed_contacts(write("20 bo al\n"), step_seconds=20, people=roll)
    assert people.to_dict("list") == {"original_id": ["al", "bo"], "age": [35, 41]}
    assert contacts.to_numpy().tolist() == [[1, 0, 1, 1]]


@pytest.mark.parametrize(
    ("content", "roll", "options", "message"),
    [
        (TIJ + "320 7 7\n", None, {}, "line 5.*itself"),
        (TIJ + "320 7 5\n", PEOPLE, {}, "line 5.*'5' is not in .*people.txt"),
        (TIJ + "320 7 1.23457E+11\n", None, {}, "line 5.*not an id"),
        (TIJ + "NA 7 40\n", None, {}, "line 5.*not a time"),
        (TIJ, PEOPLE + "7\tSales\n", {}, "lines 2 and 6 are for the same person"),
        (TIJ, "NaN\tLab\n" + PEOPLE, {}, "line 1.*may be a column name"),
        (TIJ, None, {"start": 135}, "line 1.*before start"),
        (TIJ, None, {"step_seconds": 0}, "step_seconds must be"),
        ("40 7 130\n7 40 140\n315 7 150\n", None, {}, "times last"),
        ("40 7\n7 315\n", None, {}, "too few columns"),
    ],
)
def test_contact_refusals(write, content, roll, options, message):
    people = roll and write(roll, "people.txt")
    with pytest.raises(ValueError, match=message):
        timed_contacts(write(content), **{"step_seconds": 100, "people": people} | options)
