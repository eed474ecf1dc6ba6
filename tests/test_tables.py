"""A table gives the clean file's result, or an error with the file, the line and the cause."""

import codecs
import io
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest

import twt
from twt._tables.read import read_table

CLEAN = "time,height\n0,1.5\n0.5,-2\n2,1250.25\n"
TIMES, HEIGHTS = [0, 0.5, 2], [1.5, -2, 1250.25]
ROWS = CLEAN.partition("\n")[2]


@pytest.fixture
def read(tmp_path):
    def read(content, column="height", time=None):
        path = tmp_path / "road.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        signal = twt.Signal.read(path, column, time=time)
        return signal.ts.tolist(), signal.values.tolist()

    return read


def cases(**named):
    return [pytest.param(case, id=name) for name, case in named.items()]


def timed(cells, name="time"):
    return f"{name};height\n" + "".join(f"{cell};1\n" for cell in cells.split("|"))


def valued(cells):
    return "time;height\n" + "".join(f"{n};{cell}\n" for n, cell in enumerate(cells.split("|")))


@pytest.mark.parametrize(
    "content",
    cases(
        clean=CLEAN,
        crlf=CLEAN.replace("\n", "\r\n"),
        cr=CLEAN.replace("\n", "\r"),
        unterminated=CLEAN.strip(),
        ctrl_z=CLEAN + "\x1a",
        tabs=CLEAN.replace(",", "\t"),
        pipes=CLEAN.replace(",", "|"),
        spaces=CLEAN.replace(",", " "),
        padded=CLEAN.replace(",", " ,\xa0"),
        german=CLEAN.replace(",", ";").replace(".", ","),
        declared="sep=:\n" + CLEAN.replace(",", ":"),
        quoted='"time","height"\n"0","1,5"\n"0,5","-2"\n"2","1.250,25"\n',
        aligned="time [s]   height [m]   a note\n 0   1.5   a b\n 0.5   -2   c\n 2 1250.25 d\n",
        markdown="| time | height |\n|---|--:|\n| 0 | 1.5 |\n| 0.5 | -2 |\n| 2 | 1250.25 |\n",
        savetxt="# time height\n" + ROWS.replace(",", " "),
        empty_rows="\n" + CLEAN.replace("\n", "\n\n,\n"),
        trailing=CLEAN.replace("\n", ",,\n"),
        trailing_in_data="time,height\n" + ROWS.replace("\n", ",\n"),
        trailing_in_header="time,height,\n" + ROWS,
        margin=",,\n," + CLEAN.replace("\n", "\n,"),
        comments='# a,"b\n' + CLEAN.replace("-2\n", "-2 # low, flat\n# 1,7\n// end\n"),
        title='"Road height\n\n' + CLEAN,
        title_with_spaces="Road height\n" + CLEAN.replace(",", " "),
        metadata="Channel,height\nRate,100\n2026-01-31\n\n" + CLEAN,
        units="time,height\ns,m/s^2\n" + ROWS,
        bracketed_units="time,height\n[s],[1]\n" + ROWS,
        case="TIME, Height (m) \n" + ROWS,
        apostrophe="time,'height\n" + ROWS,
        wrapped='"time\n[s]","height\n[m]"\n' + ROWS,
        header_again=CLEAN.replace("-2\n", "-2\ntime,height\n"),
        other_columns='time,a,a,height\n0,#N/A,5",1.5\n0.5,"x,\n# y",\0,-2\n2,"1,2",nan,1250.25\n',
    ),
)
def test_a_layout_gives_the_clean_result(read, content):
    assert read(content) == (TIMES, HEIGHTS)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((each, "Höhe") for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *((each, "Höhe") for each in ("cp1252", "mac_roman", "cp850")),
        ("cp1250", "Výška ř"),
        ("cp1251", "Высота"),
        ("cp932", "高さ"),
    ],
)
def test_an_encoding_gives_the_clean_result(read, encoding, name):
    assert read(CLEAN.replace("height", name).encode(encoding), name) == (TIMES, HEIGHTS)


@pytest.mark.parametrize("encoding", ["cp1252", "mac_roman"])
def test_a_no_break_space_in_a_code_page(read, encoding):
    assert read(CLEAN.replace("1250", "1\xa0250").encode(encoding)) == (TIMES, HEIGHTS)


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("t,a," + unicodedata.normalize("NFD", "HÖHE"), "Höhe"),
        ("t,a,T [K]", "T"),
        ("t,x,X", "X"),
        ("t,y[0],y[1]", "y[1]"),
        ("t,x [mm],x", "x"),
        ("t,a,'=x", "=x"),
        ("t,a,'2", "2"),
        ("t,a,Road Height / m", "road_height"),
    ],
)
def test_the_closest_name_wins(read, header, name):
    assert read(f"{header}\n0,1,2\n1,3,4\n", name) == ([0, 1], [2, 4])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1,234|0,5", [1.234, 0.5]),
        ("1,234|0.5", [1234, 0.5]),
        ("1.234|1.234.567", [1234, 1234567]),
        ("0,125|1,250", [0.125, 1.25]),
        ("1 234,5|1\u202f000", [1234.5, 1000]),
        ("1'234.5|12,34,567", [1234.5, 1234567]),
        ("−1.5|+.5|2.", [-1.5, 0.5, 2]),
        ("1.5D+02|1d−1|1.000E3", [150, 0.1, 1000]),
        ("TRUE|false", [1, 0]),
    ],
)
def test_numbers(read, cells, expected):
    assert read(valued(cells))[1] == expected


def test_the_time_column_shows_the_decimal_mark(read):
    assert read("time;height\n0;1,234\n0,5;2,345\n")[1] == [1.234, 2.345]
    assert read('time,height\n0,"1,234"\n0.5,"2,345"\n')[1] == [1234, 2345]
    assert read("time,height\n0,1.234\n1,2.345\n")[1] == [1.234, 2.345]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("5|5|7.5", [5, 5, 7.5]),
        ("2026-01-31|2026-02-02", [0, 172800]),
        ("2026-01-31|2026-01-31 00:00:00,25", [0, 0.25]),
        ("2026-01-31T00:00:00.000000001|2026-01-31T00:00:00.000000003", [0, 2e-9]),
        ("2026-03-29T01:59:00+01:00|2026-03-29T03:00:00+0200|2026-03-29T01:01Z", [0, 60, 120]),
        ("2026-03-29 12:00 GMT+1|2026-03-29 12:00 UTC|2026-03-29 12:00 -05", [0, 3600, 21600]),
        ("2026-01-31 12:00 CET|2026-01-31 12:01 CET", [0, 60]),
        ("20260131T235959Z|20260201T000001Z", [0, 2]),
        ("23:59:30|00:00:15", [0, 45]),
        ("23:00|24:00|01:00", [0, 3600, 7200]),
        ("11:59 PM|12:01\u202fam|12:01:30 p.m.", [0, 120, 43350]),
        ("0:01:30.5|25:00:00", [0, 89909.5]),
        ("-0:00:01|0:00:01|1 day, 0:00:00", [0, 2, 86401]),
        ("00:59.5|01:00", [0, 0.5]),
        ("12/01/2026|13/01/2026", [0, 86400]),
        ("1/12/2026 11:00 PM|1/13/2026 1:00 AM", [0, 7200]),
        ("01/02/2026 10:00|01/02/2026 10:01", [0, 60]),
        ("02/01/2026|01/02/2026", [0, 30 * 86400]),
        ("01.02.26|02.02.26", [0, 86400]),
        ("31-Jan-2026 23:00|Feb 1, 2026, 1:00 AM", [0, 7200]),
        ("Jan 31, 2026|1 February 2026", [0, 86400]),
    ],
)
def test_times(read, cells, expected):
    assert read(timed(cells))[0] == expected


@pytest.mark.parametrize(("unit", "step"), [("hh:mm", 1800), ("mm:ss", 30)])
def test_the_header_says_what_two_fields_are(read, unit, step):
    assert read(timed("0:00|0:30", f"time [{unit}]"))[0] == [0, step]
    assert read(timed("0:00|0:30").replace("\n", f"\n{unit};m\n", 1))[0] == [0, step]


@pytest.mark.parametrize(
    ("header", "separator", "time"),
    [("Date,Time", ",", None), ("Date,Time", ",", "time"), ("date time", " ", None)],
)
def test_a_date_and_a_time_in_two_columns(read, header, separator, time):
    table = f"{header},height\n2026-01-01,10:00,1\n2026-01-03,10:01,2\n".replace(",", separator)
    assert read(table, time=time) == ([0, 172860], [1, 2])


def test_a_space_within_a_time_is_not_a_separator(read):
    assert read("time height\n2026-01-01 10:00 1\n2026-01-01 10:01 2\n") == ([0, 60], [1, 2])


def test_what_pandas_writes(read):
    frame = pd.DataFrame({"height": HEIGHTS})
    assert read(frame.assign(t=TIMES).to_csv(), time="t") == (TIMES, HEIGHTS)
    for index in (pd.to_timedelta(TIMES, unit="s"), pd.to_datetime(TIMES, unit="s", utc=True)):
        assert read(frame.set_index(index).to_csv()) == (TIMES, HEIGHTS)


def test_what_a_solution_writes(tmp_path):
    solution = twt.solve(twt.systems.linear_network(modules=2), twt.Grid(1.0, 4))
    solution.to_csv(path := tmp_path / "solution.csv")
    frame = pd.read_csv(path, dtype=str).map(float)
    signal = twt.Signal.read(path, frame.columns[-1])
    assert signal.ts.tolist() == frame["time"].tolist()
    assert signal.values.tolist() == frame.iloc[:, -1].tolist()


def test_several_columns_come_in_the_order_asked(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,t,b\n1,0,2\n3,1,4\n")
    times, values = read_table(str(path), ["b", "a"], "t")
    assert (times.tolist(), values.tolist()) == ([0, 1], [[2, 1], [4, 3]])
    assert times.dtype == values.dtype == np.float64


def workbook():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    return buffer.getvalue()


@pytest.mark.parametrize(
    "case",
    cases(
        empty=("", 1, "empty"),
        only_a_mark=(codecs.BOM_UTF8, 1, "empty"),
        workbook=(workbook(), 1, "xlsx.*Save the table as CSV"),
        binary=(bytes(range(256)), 1, "binary"),
        prose=("Dear reader\n", 1, "no table"),
        no_header=(ROWS, 1, "no header"),
        no_rows=("time,height\n", 1, "at least two"),
        one_row=("time,height\n0,1\n", 2, "at least two"),
        misspelt=("Road height\ntime,heigth\ns,m\n" + ROWS, 2, "Did you mean 'heigth'"),
        misspelt_german=("time;heigth\n0;1,5\n1;2,5\n", 1, "Did you mean 'heigth'"),
        duplicate=("time,height [m],height [mm]\n0,1,2\n1,2,3\n", 1, "columns 2 .* and 3"),
        two_headers=("t height v\n# the road height\n0 1 2\n1 2 3\n", 2, "line 1 may be"),
        data_above=("-1,3\n" + CLEAN, 1, "above the header"),
        own_time=("height,time\n1,0\n2,1\n", 1, "time="),
        row_numbers=(",time,height\n0,0,1\n1,0.5,2\n", 1, "number the rows"),
        typo_in_time=("time,height\nO,1\n" + ROWS, 2, "'O'.*not a time"),
        typo_in_value=("time,height\n0,l.5\n" + ROWS, 2, "not a number"),
        typo_in_both=("time,height\nO,l\n" + ROWS, 2, "not a time"),
        first_time_missing=("time,height\n,1\n" + ROWS, 2, "empty cell"),
        missing=(valued("1||3"), 3, "missing"),
        nan=(valued("1|NaN"), 3, "missing"),
        infinite=(valued("1|inf"), 3, "not a number"),
        overflow=(valued("1|1e999"), 3, "too large"),
        underscore=(valued("1|1_0"), 3, "not a number"),
        superscript=(valued("1|10²"), 3, "not a number"),
        true_time=(timed("0|true"), 3, "not a"),
        error_cell=(CLEAN + "#N/A,3\n", 5, "missing"),
        short=("time,height,v\n0,1,2\n1,2\n", 3, "2 of the 3 cells"),
        long=(CLEAN + "3,4,5\n", 5, "3 cells"),
        decimal_commas=("time,height\n0,1,5\n1,2,5\n", 2, "semicolons"),
        hidden_comma=("time,height,note\n0,1,\n1,2,5,\n", 3, "one number or two"),
        hidden_first_comma=("time,height,note\n0,1,5,\n1,2,\n", 2, "one number or two"),
        open_quote=('time,height,a\n0,1,"\n1,2,\n2,3,"\n3,4,\n', 2, "quote.*line 3"),
        totals=(CLEAN + "Total,1249.75\n", 5, "totals"),
        labelled_totals=("time,height,a\n1,1,\n2,1,\n3,2,Sum\n", 4, "totals"),
        comma=(valued("1|1,234"), 3, "ambiguous"),
        point=(valued("1|1.234"), 3, "ambiguous"),
        point_with_tabs=("time\theight\n0\t999\n1\t1.001\n", 3, "ambiguous"),
        mixed_marks=(valued("1.5|2,5"), 3, "decimal mark from line 2"),
        backwards=("Title\r\n\r\n" + CLEAN + "\n1,0\n", 8, "backwards from '2' on line 6"),
        after_a_line_break=('time,height,a\n0,1,"x\ny"\n1,?,\n', 4, "not a number"),
        one_instant=(timed("1|1"), 3, "every other row"),
        clock_backwards=(timed("12:00:05|12:00:03"), 3, "backwards"),
        no_am_or_pm=(timed("12:59:00|01:00:00"), 3, "backwards"),
        day_or_month=(timed("01/02/2026|02/02/2026"), 3, "day first or month first"),
        day_or_year=(timed("26/02/13|26/02/14"), 3, "day first or year first"),
        both_orders=(timed("13/01/2026|01/14/2026"), 3, "unlike the rows above"),
        no_such_day=(timed("2026-02-28|2026-02-30"), 3, "not a time"),
        no_year=(timed("Feb 28 12:00|Mar 1 12:00"), 2, "not a time"),
        no_date=(timed("2026-02-28 10:00|11:00"), 3, "dated"),
        weekday=(timed("Fri 01/02/2026|Mon 02/02/2026"), 3, "ambiguous"),
        day_32=(timed("31-Jan-26|32-Jan-26"), 3, "not a time"),
        interval=(timed("10:00-11:00|11:00-12:00"), 2, "not a time"),
        serial_days=(timed("46093.5|46093.75", "Date"), 2, "count of days"),
        unnamed_time=(",a,height\n,1,2\n1,2,3\n", 3, "first column"),
        hours_or_minutes=(timed("0:00|0:30"), 2, r"\[mm:ss\]"),
        one_zone=(timed("2026-01-01T10:00Z|2026-01-01T11:00"), 3, "time zone"),
        named_zones=(timed("2026-03-29 01:00 CET|2026-03-29 03:00 CEST"), 3, "offset"),
    ),
)
def test_a_bad_table_is_refused_with_its_line(read, case):
    content, line, cause = case
    with pytest.raises(ValueError, match=rf"road\.csv, line {line}: .*{cause}"):
        read(content)


def test_a_label_that_looks_like_a_comment_is_not_dropped(read):
    with pytest.raises(ValueError, match=r"line 3: .*comment or a row of data"):
        read("id,t,height\na,0,1\n#2,1,2\nc,2,3\n", time="t")
    assert read('id,t,height\na,0,1\n"#2",1,2\n', time="t") == ([0, 1], [1, 2])


def test_a_column_is_chosen_by_name(read):
    with pytest.raises(ValueError, match="by their names"):
        read(CLEAN, 1.5)
