"""Columns by number, Modelica's tables, and names with an index."""

import pytest

import twt

MODELICA = "#1\ndouble weather(3,3) # made up\n#C1 Time, s\n"
MODELICA += "0\t1.5\t7\n# noon\n10, 2.5; 8 # warm\n20 3.5 9\n"


@pytest.fixture
def read(tmp_path):
    def from_text(text, *arguments, **options):
        (path := tmp_path / "table.txt").write_text(text)
        signal = twt.Signal.read(path, *arguments, **options)
        return signal.ts.tolist(), signal.values.tolist()

    return from_text


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n10,2.5\n20,3.5\n",
        "0 1.5\n10 2.5\n\n20 3.5",
        "Lane B; dry\n\n0;1,5\n10;2,5\n20;3,5\n",
        "time,height\ns,m\n0,1.5\n10,2.5\n20,3.5\n",
        "# t y\n12:00:00\t1.5\n12:00:10\t2.5\n12:00:20\t3.5\n",
        MODELICA,
    ],
)
def test_a_column_by_its_number(read, text):
    assert read(text, 1) == ([0, 10, 20], [1.5, 2.5, 3.5])


def test_the_time_by_its_number(read):
    assert read(MODELICA, 1, time=2) == ([7, 8, 9], [1.5, 2.5, 3.5])


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("0,1\n1,2\n", 2, "line 1: there is no column 2"),
        ("0,5\n1,2\n", 0, "its own time"),
        ("0,1\n1,2\n", -1, "numbers from 0"),
        ("O,1\n1,2\n2,3\n", 1, "line 1: this has values but no time"),
        ("0,1\n0,5\n1,6\n", 1, "line 1: this may be a header"),
        (",t,y\n0,0.0,5\n1,0.5,6\n", 2, "seems to number the rows"),
        (MODELICA, "weather", "Give the column's number"),
        (MODELICA.replace("(3,3)", "(4,3)"), 1, "line 2: 'weather' should have 4 rows"),
        (MODELICA + "float other(1,1)\n1\n", 1, "line 8: this starts a second table"),
        ("time,low[1],high[1]\n0,1,5\n1,2,6\n", "low[2]", r"low\[1\]"),
        ("time,T[3]\n0,1\n1,2\n", "T", r"no column 'T'"),
        ("time,T[1],T[2]\n0,1,5\n1,2,6\n", "T", "matches columns"),
    ],
)
def test_what_is_refused(read, text, column, message):
    with pytest.raises(ValueError, match=message):
        read(text, column)


def test_an_index_is_part_of_the_name(read):
    text = "time,T[2] [K],T[3] [K],share[1]\n0,1,5,0.5\n1,2,6,0.25\n"
    assert read(text, "T[3]")[1] == [5, 6]
    assert read(text, "share")[1] == [0.5, 0.25]
