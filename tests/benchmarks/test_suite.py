import json
from dataclasses import replace

import pytest

from benchmarks import studies
from benchmarks.__main__ import main
from benchmarks.cases import CASES
from benchmarks.exporting import export
from benchmarks.peers import with_opti, with_textbook


def test_a_selection_runs_and_is_saved(tmp_path, capsys):
    assert (
        main(["--quick", "--problems", "zika", "tumour", "--methods", "shooting", "sweep", "--out", str(tmp_path)]) == 0
    )
    rows = json.loads((tmp_path / "results.json").read_text())["methods"]
    assert ["objective" in row for row in rows] == [True, True, True, False]
    assert "refused" in capsys.readouterr().out


def test_a_wrong_answer_appears_as_a_failure(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(studies.CASES, "stock", replace(CASES["stock"], best=3.4))
    assert main(["--quick", "--problems", "stock", "--methods", "sweep", "--out", str(tmp_path)]) == 1
    assert "FAIL" in capsys.readouterr().out


@pytest.mark.parametrize(("peer", "setup"), [(with_opti, {"expand": False}), (with_textbook, {"share": 0.5})])
def test_peers_are_given_the_same_problem(peer, setup):
    case = CASES["sir-immigration"]
    assert case.error(peer.solve(export(case.build()), setup | {"intervals": 400})[0]) < 1e-5
