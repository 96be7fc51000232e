import datetime
import re
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ocp
from ocp.io.numbers import parse_number
from tests.examples import sir_model

MODEL = ocp.Model()
MODEL.parameters(theta=1, beta_1=1, mu=1, Lambda_H=1, lambda_H=1)
MODEL.compartments(S_h=1, S_H=1)
EXPECTED = {"theta": 0.05, "beta_1": 0.25}


@pytest.fixture
def file(tmp_path):
    def write(content, encoding="utf-8"):
        path = tmp_path / "data"
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize(
    "text",
    [
        "theta,0.05\nbeta_1,0.25",
        "name,value\r\ntheta,0.05\r\nbeta_1,0.25\r\n",
        "name\tvalue\rtheta\t0,05\rbeta_1\t1/4",
        "Tabel 2. Nilai, 2023\n\nParameter;Nilai;Sumber\ntheta;0,05;[7]\n;;\nbeta_1;2,5E-1;[11]\n",
        'name,value\n" theta ","0,05"\n  beta_1 , 25%\n',
        "No,Description,Symbol,Low,Value,Year\n1,Spraying,θ,0.01,0.05,2020\n2,Bites,β_1,0.1,0.25,2021",
        "THETA,5×10⁻²\nβ₁,¼\nSource: our own estimates",
        "sep=;\n# ours\ntheta;0.05\nbeta1;0.25",
        "theta,beta_1,note\n0.05,0.25,best fit",
    ],
)
def test_values_as_people_write_them(file, text):
    assert ocp.read_values(file(text), MODEL) == pytest.approx(EXPECTED)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1253"])
def test_encodings(file, encoding):
    assert ocp.read_values(file("θ;0,05\r\nβ_1;0,25\r\n", encoding), MODEL) == EXPECTED


def test_a_western_code_page(file):
    assert ocp.read_values(file("Paramètre;Valeur\nµ;0,05", "cp1252"), MODEL) == {"mu": 0.05}


def test_workbooks(file):
    rows = [["Title"], [], [None, "name", "value"], [None, "θ", 0.05], [None, "beta_1", "1/4"]]
    assert ocp.read_values(file({"About": [["Read me"]], "Values": rows}), MODEL) == EXPECTED
    twice = file({"Low": [["theta", 0.01]], "High": [["theta", 0.09]]})
    assert ocp.read_values(twice, MODEL, sheet="High") == {"theta": 0.09}
    with pytest.raises(ocp.ModelError, match="'Low', 'High'"):
        ocp.read_values(twice, MODEL)


def test_case_is_forgiven_only_where_it_is_unambiguous(file):
    assert ocp.read_values(file("S_h,1\nS_H(0),2\nΛ_H,3\nλ_H,4\nMU,5"), MODEL) == {
        "S_h": 1,
        "S_H": 2,
        "Lambda_H": 3,
        "lambda_H": 4,
        "mu": 5,
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("theta;0,05\nS_H;1,000", "line 2: '1,000' is ambiguous"),
        ("theta;0,05\nS_H;1.000", "line 2: '1.000' is ambiguous"),
        ('theta,0.05\nS_H,"1,000"', "line 2: '1,000' is ambiguous"),
        ("mu,0.1\ntheta,0,05", "line 2: '0,05' is ambiguous"),
        ("name,value,source\nmu,0.1,ours\ntheta,0,5", "line 3: '0,5' is ambiguous"),
        ("theta,0,05\nmu,0,1", "line 1: '0,05' is ambiguous"),
        ("name,value\n\nthetta,1\nmu,1", "line 3: Unknown parameter or state 'thetta'. Did you mean 'theta'"),
        ("name,value\nkappa,1\nmu,1", "line 2: Unknown"),
        ("theta,1\nmu,1\nθ,2", "line 3: 'theta' is repeated; it was first given on line 1"),
        ("s_h,1", "line 1: The name 's_h' is ambiguous"),
        ("mu,1\ntheta,", "line 2: 'theta' has no value"),
        ("mu,1\ntheta,nan", "line 2: 'nan' is not a number"),
        ("mu,1\ntheta,1/0", "line 2: '1/0' is not a finite"),
        ("mu,1\ntheta,0.1-0.2", "line 2: '0.1-0.2' is not a number"),
        ("mu,1\nbeta_1,2\ntheta;0.3", "line 3"),
        ("name,low,high\ntheta,0.1,0.2", "Columns 2 and 3"),
        ('mu,1,"open\ntheta,2,x', "line 1: a quotation mark"),
        ({"S": [["theta", datetime.datetime(2024, 1, 14)]]}, "line 1: 'theta' is the date"),
        ({"S": [["mu", 1], ["theta", "=1/14"]]}, "line 2: 'theta' has no value, or a formula"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\r" + bytes(range(256)), "not a CSV"),
        (b"PK\x03\x04broken", "damaged"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected"),
    ],
)
def test_nothing_is_silently_misread(file, content, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.read_values(file(content), MODEL)


def test_the_decimal_mark_settles_ambiguity(file):
    assert [ocp.read_values(file("S_H;1,000"), MODEL, decimal=mark)["S_H"] for mark in ",."] == [1, 1000]


def test_size_is_capped_packed_and_unpacked(file, tmp_path):
    with pytest.raises(ocp.ModelError, match="too large"):
        ocp.read_values(file(b"#" * (10 * 2**20 + 1)), MODEL)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(101 * 2**20))
    with pytest.raises(ocp.ModelError, match="unpacks to more"):
        ocp.read_values(tmp_path / "big.xlsx", MODEL)


@pytest.mark.parametrize(
    ("text", "value"), [("1,000,000", 1e6), ("1.234,5", 1234.5), ("10 000", 1e4), ("−0,125", -0.125), (".5", 0.5)]
)
def test_unambiguous_numbers(text, value):
    assert parse_number(text) == value


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_float_reads_back_with_either_mark(value):
    assert parse_number(repr(value)) == parse_number(repr(value).replace(".", ","), ",") == value


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0,1.5\n7,1.234", {}),
        ("Rainfall\nday;mm\n0;1,5\n\n7;1,234\nSource: our station", {}),
        ("id,rain,Day\n1,1.5,0\n2,1.234,7", {}),
        ("when,heat,rain\n0,30,1.5\n7,31,1.234", {"column": "Rain"}),
        ("date,mm\n2024-01-01,1.5\n2024-01-08,1.234", {"start": "2024-01-01"}),
    ],
)
def test_series(file, text, options):
    assert [values.tolist() for values in ocp.read_series(file(text), **options)] == [[0, 7], [1.5, 1.234]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,v\n0,1\n0,2", "line 3: Times must increase"),
        ("t,v\n0,1\n1,many", "line 3: 'many' is not a number"),
        ("t,v\n0,1.5\n1,2,5", "line 3: '1,2' is ambiguous"),
        ("t,a,b\n0,1,2", "column="),
        ("date,v\n01/02/2024,1", "line 2: The dates could have the day or the month first"),
    ],
)
def test_bad_series(file, text, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.read_series(file(text))


def test_samples(file):
    assert ocp.read_samples(file("Runs\nid;θ;note\n1;0,5;low\n2;1/4;high"), MODEL) == [{"theta": 0.5}, {"theta": 0.25}]
    assert ocp.read_samples(file("theta,mu,note\n1,2,\n3,4,"), MODEL) == [{"theta": 1, "mu": 2}, {"theta": 3, "mu": 4}]
    with pytest.warns(ocp.ModelWarning, match="line 4: a total"):
        assert len(ocp.read_samples(file("run,theta\na,0.25\nb,0.5\nTotal,0.75"), MODEL)) == 2
    assert ocp.read_samples(file("theta\n0,5\n0,6"), MODEL) == [{"theta": 0.5}, {"theta": 0.6}]
    with pytest.raises(ocp.ModelError, match="line 1: Unknown parameter or state 'year'"):
        ocp.read_samples(file("theta,year\n0.5,2020"), MODEL)
    assert ocp.read_samples(file("theta,year\n0.5,2020"), MODEL, ignore=["year"]) == [{"theta": 0.5}]


@pytest.mark.parametrize("placeholder", ["<v/>", "<v>0</v>"], ids=["as openpyxl writes", "as XlsxWriter writes"])
@pytest.mark.parametrize("reader", ["values", "samples"])
def test_a_formula_that_was_never_calculated_is_refused_by_cell(tmp_path, placeholder, reader):
    book = openpyxl.Workbook()
    rows = [["name", "value"], ["gamma", "=1/14"]] if reader == "values" else [["beta", "gamma"], ["=1/2", "=1/14"]]
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "first.xlsx")
    with zipfile.ZipFile(tmp_path / "first.xlsx") as first, zipfile.ZipFile(tmp_path / "f.xlsx", "w") as second:
        for name in first.namelist():
            second.writestr(name, re.sub(rb"<v ?/>|<v></v>", placeholder.encode(), first.read(name)))
    with pytest.raises(ocp.ModelError, match=r"cell [AB]2 holds =1/"):
        getattr(ocp, f"read_{reader}")(tmp_path / "f.xlsx", sir_model())
