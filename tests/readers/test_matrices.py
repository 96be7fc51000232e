import pandas as pd
import pytest

import ocp

VALUES = [[1.5, 2, 0], [4, 5.25, 6], [7, 8, 9]]
AGES = ["0-4", "5-9", "10+"]


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("1.5,2,0\n4,5.25,6\n7,8,9\n", None),
        ("Contacts a day\n\n1,5;2;0\n4;5,25;6\n7;8;9\n\nSource: a survey\n", None),
        ("1.5 2 0\n4   5.25 6\n7 8 9\n", None),
        (",0,1,2\n0,1.5,2,0\n1,4,5.25,6\n2,7,8,9\n", None),
        ('"","V1","V2","V3"\n"1",1.5,2,0\n"2",4,5.25,6\n"3",7,8,9\n', None),
        ("age,0-4,5-9,10+\n0-4,1.5,2,0\n5-9,4,5.25,6\n10+,7,8,9\n", AGES),
        ("\ufeff0-4\t5-9\t10+\r\n0-4\t1.5\t2\t0\r\n5-9\t4\t5.25\t6\r\n10+\t7\t8\t9\r\n", AGES),
        (",0-4,5-9,10+,Total\n0-4,1.5,2,0,3.5\n5-9,4,5.25,6,15.25\n10+,7,8,9,24\nTotal,1,1,1,1\n", AGES),
        ("0-4,5-9,10+\n1.5,2,0\n4,5.25,6\n7,8,9\n", AGES),
        ("0-4,1.5,2,0\n5-9,4,5.25,6\n10+,7,8,9\n", AGES),
        ("age,0,5,10\n0,1.5,2,0\n5,4,5.25,6\n10,7,8,9\n", ["0", "5", "10"]),
        (",0,5,10+\n0,1.5,2,0\n5,4,5.25,6\n10+,7,8,9\n", ["0", "5", "10+"]),
    ],
)
def test_layouts(tmp_path, text, labels):
    (tmp_path / "c.csv").write_bytes(text.encode())
    matrix = ocp.read_matrix(tmp_path / "c.csv")
    assert matrix.to_numpy().tolist() == VALUES
    assert list(matrix.index) == list(matrix.columns) == (labels or [0, 1, 2])


def test_a_workbook_with_a_margin(tmp_path):
    written = pd.DataFrame(VALUES, AGES, AGES)
    written.to_excel(tmp_path / "c.xlsx", startrow=2, startcol=1)
    assert ocp.read_matrix(tmp_path / "c.xlsx").equals(written.astype(float))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2,0\n4,,6\n7,8,9\n", "line 2: Column 2 has no value"),
        ("1.5,2,0\n4,5,6,7\n7,8,9\n", "line 2: This row has 4 cells"),
        ("1.5,2,0\n4,5,6\n7,8\n", "line 3"),
        (",a,a\na,1,2\nb,3,4\n", "'a' twice"),
        ("1,5,2,5\n3,5,4,5\n", "ambiguous"),
        (",a,b,c\na,1,2,\nb,3,4,\nc,5,6,\n", "'c' has no values"),
        ("nothing here\n", "no row"),
    ],
)
def test_refusals(tmp_path, text, message):
    (tmp_path / "c.csv").write_text(text)
    with pytest.raises(ocp.ModelError, match=message):
        ocp.read_matrix(tmp_path / "c.csv")


def test_a_first_row_with_a_bad_cell_is_no_heading(tmp_path):
    (path := tmp_path / "contacts.csv").write_text(",a,b\na,NaN,0.25\nb,2,1.5\n")
    with pytest.raises(ocp.ModelError, match="line 2: 'NaN' is not a number"):
        ocp.read_matrix(path)
