import datetime
import re

import openpyxl
import pytest

import ocp


@pytest.fixture
def read(tmp_path):
    def from_text(text, *arguments, **options):
        (path := tmp_path / "cases.csv").write_text(text, encoding="utf-8")
        return [values.tolist() for values in ocp.read_series(path, *arguments, **options)]

    return from_text


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-12-28", "2021-01-04"),
        ("2020-12-28T18:00:00", "2021-01-04T17:00:00+01:00"),
        ("2020/12/28", "2021/1/4"),
        ("28/12/2020", "04/01/2021"),
        ("12/28/20 5:00 PM", "1/4/21 9:00 AM"),
        ("28.12.2020", "4.1.2021"),
        ("28 December 2020", "4 Jan 2021"),
        ("Monday, Dec 28, 2020", "January 4th, 2021"),
        ("28-Dec-20", "04-Jan-21"),
        ("2020-W53", "2021-W01"),
        ("20201228", "20210104"),
        ("44193", "44200"),
        ("2020/12/28 00:00:00+00", "2021/01/04 00:00:00+00"),
        ("12/28/68", "1/4/69"),
        ("Senin, 28 Desember 2020", "4 Januari 2021"),
        ("29 Apr 2020", "6 Mei 2020"),
        ("28 de diciembre de 2020", "4 de enero de 2021"),
        ("22 février 2021", "1er mars 2021"),
        ("22. Februar 2021", "1. März 2021"),
        ("W53/2020", "Week 1, 2021"),
        ("202451", "202452"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_dates_as_people_write_them(read, dates, order):
    rows = [f"{number};{date};{cases}" for number, date, cases in zip((28, 4), dates, (5, 8), strict=True)]
    assert read("\n".join(["day;date;cases", *rows[::order]])) == [[0, 7], [5, 8]]


def test_the_order_of_day_and_month_comes_from_the_whole_column(read):
    text = "date,place,cases\n01/02/2024,A,1\n01/03/2024,A,2\n"
    with pytest.raises(ocp.ModelError, match="dayfirst="):
        read(text)
    assert read(text, dayfirst=False)[0] == [0, 1]
    assert read(text + "13/03/2024,B,3", where={"place": "A"})[0] == [0, 29]
    with pytest.raises(ocp.ModelError, match=r"line 4: .* is not a possible date with the month first"):
        read(text + "13/03/2024,A,3", dayfirst=False)


def test_clock_times_count_within_a_day_and_from_a_given_start(read):
    assert read("time,v\n2024-01-01 06:00,1\n2024-01-01 18:00,2")[0] == [0, 0.5]
    assert read("time,v\n2024-01-01 06:00,1\n2024-01-02 18:00,2", start="2024-01-01")[0] == [0.25, 1.75]


def test_a_workbooks_dates(tmp_path):
    book = openpyxl.Workbook()
    for row in (["when", "cases"], [datetime.date(2024, 2, 1), 3], [datetime.datetime(2024, 3, 1), 4]):
        book.active.append(row)
    book.save(tmp_path / "cases.xlsx")
    assert ocp.read_series(tmp_path / "cases.xlsx")[0].tolist() == [0, 29]


def test_stacked_places_are_listed(read):
    text = "date,code,place,cases\n2024-01-02,01,A,2\n2024-01-02,02,B,7\n2024-01-01,01,A,1\n2024-01-01,02,B,5"
    with pytest.raises(ocp.ModelError, match="'place' is 'A', 'B'"):
        read(text, "cases")
    assert read(text, "cases", where={"Place": "b"}) == read(text, "cases", where={"code": 2}) == [[0, 1], [5, 7]]
    with pytest.raises(ocp.ModelError, match="Choose from: A, B"):
        read(text, "cases", where={"place": "Z"})


def test_dates_as_headings_with_running_totals_and_a_correction(read):
    text = "Province,Country,Lat,1/30/20,1/31/20,2/1/20\nNorth,A,1.5,0,1,1\n,B,2.5,4,9,7\n"
    with pytest.raises(ocp.ModelError, match="'Country' is 'A', 'B'"):
        read(text)
    assert read(text, where={"Country": "B"}) == [[0, 1, 2], [4, 9, 7]]
    with pytest.warns(ocp.ModelWarning, match="-2 on 2020-02-01"):
        assert read(text, where={"Country": "B"}, cumulative=True) == [[1, 2], [5, -2]]


def test_gaps_and_a_total_each_give_one_warning(read):
    text = "Weekly cases\n\nDate;Cases\n22/01/2024;\n29/01/2024;12\n05/02/2024;NA\n12/02/2024;35\nTotal;47"
    with pytest.warns(ocp.ModelWarning) as caught:
        assert read(text) == [[7, 21], [12, 35]]
    assert ["a total, which" in str(item.message) for item in caught] == [True, False]
    assert "2024-01-22, 2024-02-05" in str(caught[1].message)


def test_a_negative_count_is_refused_with_its_date(tmp_path):
    (path := tmp_path / "cases.csv").write_text("date,cases\n2021-03-13,31\n2021-03-14,-3\n2021-03-15,40")
    with pytest.warns(ocp.ModelWarning, match="negative"):
        times, counts = ocp.read_series(path)
    with pytest.raises(ocp.ModelError, match=r"-3 on 2021-03-14 .* make it a gap"):
        ocp.Observed("cases", times + 1, counts, "poisson", over=1)


def test_a_row_of_units_and_a_footnote_mark(read):
    text = "date,place,cases\nday,-,people\n2024-01-01,A*,1\n2024-01-02,A,2"
    assert read(text, "cases", where={"place": "A"}) == [[0, 1], [1, 2]]


def test_times_that_could_be_misread_are_refused_or_warned_of(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text("date,cases\n20-03-21,1\n20-03-22,2\n20-03-23,4\n")
    with pytest.raises(ocp.ModelError, match="year first"):
        ocp.read_series(path)
    path.write_text("period,cases\n202311,1\n202312,2\n")
    with pytest.warns(ocp.ModelWarning, match="plain numbers"):
        ocp.read_series(path)
    path.write_text("report,onset,cases\n2024-01-05,2024-01-01,1\n2024-01-06,2024-01-03,2\n")
    with pytest.warns(ocp.ModelWarning, match="'report' is the time"):
        ocp.read_series(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "date,cases,deaths\n2024-03-01,12,\n2024-03-02,44,1",
        "date,cases,code,note\n2024-03-01,12,05,\n2024-03-02,44,07,late",
        'date,cases,note\n2024-03-01,12,"two\nlines"\n2024-03-02,44,',
    ],
)
def test_rows_with_a_field_for_each_heading_have_no_decimal_commas(read, text):
    assert read(text, "cases") == [[0, 1], [12, 44]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("heading", ["SE", "epi_wk", "KW", "semaine", "MingguKe", "year_week"])
def test_a_number_after_a_year_is_a_week_under_a_weeks_heading(read, heading):
    assert read(f"{heading},casos\n2020-01,5\n2020-02,9")[0] == [0, 7]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("Title\nREGION,YEAR,WEEK,cases\nX,2024,51,1\nX,2024,52,2\nX,2025,1,3", [0, 7, 14]),
        ("week,year,cases\n51,2024,1\n52,2024,2\n1,2025,3", [0, 7, 14]),
        ("week,year,cases\n1,2024,1\n2,2024,2\n3,2024,3", [1, 2, 3]),
        ("week,cases\n202451,1\n202452,2\n202501,3", [0, 7, 14]),
        ("Tahun,Bulan,cases\n2024,Januari,1\n2024,Februari,2\n2024,Maret,3", [0, 31, 60]),
        ("day,month,year,cases\n30,1,2024,1\n31,1,2024,2\n1,2,2024,3", [0, 1, 2]),
        ("period,cases\n2023-11,1\n2023-12,2\n2024-01,3", [0, 30, 61]),
        ("Year,Quarter,cases\n2023,4,1\n2024,1,2\n2024,2,3", [0, 92, 183]),
        ("t,year,month,cases\n0,2020,1,1\n1,2020,2,2\n2,2020,3,3", [0, 1, 2]),
        ("Country,2018,2019,2020\ncases,1,2,3", [2018, 2019, 2020]),
        ("period,cases\n2023-Q4,1\n2024-Q1,2\n2024-Q2,3", [0, 92, 183]),
    ],
)
def test_years_and_their_parts(read, text, times):
    assert read(text, "cases") == [times, [1, 2, 3]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (["2014-W52", "2014-W53", "2015-W01"], "2014-12-21"),  # only CDC's 2014 has a week 53
        (["2015-W52", "2015-W53", "2016-W01"], "2015-12-21"),  # and only ISO's 2015
        (["2015-W51", "2015-W52", "2016-W01"], "2015-12-20"),
        (["2014-W51", "2014-W52", "2015-W01"], "2014-12-15"),
    ],
)
def test_a_week_53_or_its_absence_shows_the_system(read, labels, first):
    text = "epi_week,cases\n" + "".join(f"{label},1\n" for label in labels)
    assert read(text, start=first)[0] == [0, 7, 14]


CASES = "id,date_onset,age\n1,2024-03-01,34\n2,2024-03-04,7\n3,2024-03-01,60"
WEEKS = "yr,wk,cases\n2024,51,1\n2024,52,2\n2025,1,3"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "options", "advice", "expected"),
    [
        ("Tanggal,Kasus\n2020-06-08,847\n2020-06-09,1.043", {}, "decimal=','", [[0, 1], [847, 1043]]),
        ("Tanggal,Kasus\n2020-06-08,1.002\n2020-06-09,1.043", {}, "decimal=','", [[0, 1], [1002, 1043]]),
        ("date,mm\n2020-06-08,84\n2020-06-09,1.043", {}, "decimal='.'", [[0, 1], [84, 1.043]]),
        ("period,casos\n2020-01,5\n2020-02,9", {}, "weeks='iso'", [[0, 7], [5, 9]]),
        ("period,casos\n202001,5\n202002,9", {}, "weeks='cdc'", [[0, 7], [5, 9]]),
        ("date,cases\n20-Mar-05,1\n20-Mar-06,2", {}, "dayfirst=True", [[0, 365], [1, 2]]),
        (CASES, {}, "line_list=True", [[0, 1, 2, 3], [2, 0, 0, 1]]),
        ("onset,sex\n2024-03-01,f\n2024-03-02,m", {}, "line_list=True", [[0, 1], [1, 1]]),
        (WEEKS, {"start": "2024-12-15"}, "weeks='cdc'", [[0, 7, 14], [1, 2, 3]]),
        (WEEKS, {"time": "wk", "column": "cases"}, "time=('yr', 'wk')", [[0, 7, 14], [1, 2, 3]]),
        (
            "year,week,n\n2023,1,1\n2024,1,2",
            {"time": "week", "column": "n"},
            "time=('year', 'week')",
            [[0, 364], [1, 2]],
        ),
    ],
)
def test_the_advice_in_a_message_leads_to_the_right_reading(read, text, options, advice, expected):
    with pytest.raises((ocp.ModelError, ocp.ModelWarning), match=re.escape(advice)):
        read(text, **options)
    assert read(text, **options | eval(f"dict({advice})")) == expected


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,cases\n2020-01-01,1\n2020-01-02,2\n2002-01-03,3", "no dates for 18 years.*line 4"),
        ("month,cases\n2019,700\nJan 2020,3\nFeb 2020,4", "line 2: '2019' is a whole year"),
        ("year,month,cases\n2020,1,3\n2020,2,4\n2020,,7", "line 4: '2020' is a whole year"),
        ("date,cases\n2020-W01,1\n2020-02-15,2", "line 3: This is a date, but line 2 has a week"),
        (
            "date,n\n" + "\n".join(f"{d}-01,1" for d in ("2018-01", "2019-01", "2020-01", "2020-02", "2020-03")),
            "a year apart",
        ),
        ("week,cases\n2024-W51,5\n2024-W52,12\n2024-W01,30\n2025-W02,21", "line 4: the dates jump from 2024-12-23"),
        ("season,cases\n2008-09,1\n2009-10,2", "seasons of two years"),
        ("week,cases\n2014-W53,1\n2015-W53,2", "has no week 53"),
        ('date,n,note\n2024-01-01,1,"open\n2024-01-02,2,\n2024-01-03,3,"late"', "line 2: a quotation mark"),
        ("date,cases\n2024-01-01,1\nlater,2\n2024-01-03,3", "line 3: 'later' is not a date"),
    ],
)
def test_what_is_in_doubt_is_said(read, text, message):
    with pytest.raises((ocp.ModelError, ocp.ModelWarning), match=message):
        read(text)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Place,date,n\nA,2024-01-01,4\n,2024-01-02,7\nB,2024-01-01,9", {"where": {"Place": "A"}}, "are merged"),
        ("year,biweek,n\n2024,1,4\n2024,2,7", {"time": ("year", "biweek")}, "not 'biweek'"),
        ("date,AnzahlFall\n2020-03-14,3\n2020-03-14,5", {"line_list": True}, "whatever it has under 'AnzahlFall'"),
    ],
)
def test_options_that_do_not_fit_the_file(read, text, options, message):
    with pytest.raises((ocp.ModelError, ocp.ModelWarning), match=message):
        read(text, **options)


def test_a_window_leaves_out_what_cannot_be_read(read):
    assert read("date,cases\n2024-01-01 18:00,1\n2024-01-02 18:00,2\n2024-01-03,soon", end="2024-01-02")[1] == [1, 2]
    assert read("date,cases\n2024-01-31,1\n2024-02-29,2\n2024-03-01,3", end="2024-02")[1] == [1, 2]
    assert read("t,cases\n0,1\n1,2\n2,3", end=1)[1] == [1, 2]


def test_a_line_list_by_week_and_place_with_a_case_that_has_no_date(read):
    text = "id,week,place\na,2024-W01,X\nb,2024-W03,X\nc,,X\nd,2024-W02,Y\ne,2024-W01,X"
    with pytest.warns(ocp.ModelWarning, match="no date, and are not counted: 1"):
        assert read(text, line_list=True, where={"place": "X"}) == [[0, 7, 14], [2, 0, 1]]


def test_a_long_file_is_read_beyond_its_first_rows_and_a_huge_one_is_refused(read, tmp_path, caplog):
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(day) for day in range(300)]
    rows = (f"{day:%d/%m/%Y},{place},{number}" for place in range(200) for number, day in enumerate(days))
    with caplog.at_level("DEBUG", "ocp"):
        assert read("date,place,cases\n" + "\n".join(rows), "cases", where={"place": 199}) == [list(range(300))] * 2
    assert re.search(r"Reading .*: 8\d%", caplog.text)
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(257 * 2**20)
    with pytest.raises(ocp.ModelError, match="limit is 256 MB"):
        ocp.read_series(tmp_path / "huge.csv")
