import re
import shutil

import nbformat
import pytest
from nbclient import NotebookClient

from docs import examples
from docs.examples import NOTEBOOK, PAGES, ROOT, STUDY
from docs.refresh import notebook, recomputed, run_examples

NUMBER = r"(-?\d+\.?\d*(?:e-?\+?\d+)?)"


def pages(test):
    return pytest.mark.parametrize("page", [page for page in PAGES if test(page)], ids=lambda page: page.stem)


@pytest.mark.slow
@pages(lambda page: page != STUDY and re.search(r"^(```python|ocp )", page.read_text(encoding="utf-8"), re.MULTILINE))
def test_the_examples_run(page, tmp_path):
    run_examples(page, tmp_path)


@pytest.mark.parametrize(
    ("block", "message"), [("python\nprint(1 + 1)  # prints 3", "promises '3'"), ("sh\nocp solve nothing", "status 2")]
)
def test_an_example_that_goes_wrong_fails(block, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = tmp_path / "page.md"
    page.write_text(f"```{block}\n```\n")
    with pytest.raises(AssertionError, match=message):
        examples.run(page)


@pages(lambda page: page.parent.name == "papers")
def test_the_papers_tables_are_current(page):
    kept, fresh = (re.split(NUMBER, text) for text in (page.read_text(encoding="utf-8"), recomputed(page)))
    assert kept[::2] == fresh[::2]
    # States near zero barely count in J, so their last digits vary between machines.
    assert list(map(float, kept[1::2])) == pytest.approx(list(map(float, fresh[1::2])), rel=1e-2)


@pages(lambda page: True)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    listed = [page for page in PAGES[1:] if page.parent.name != "api"]  # those are listed by api.md
    assert [page for page in listed if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []


def test_each_study_of_the_gallery_is_short_and_complete_and_checks_a_number():
    studies = [code for _, _, code in examples.blocks(ROOT / "docs/gallery.md")]
    assert len(studies) == 8
    for code in studies:
        assert len(code.splitlines()) <= 30
        assert all(part in code for part in ("import ocp", "# prints", "savefig"))


def test_the_notebook_is_the_studys_page_and_that_is_short():
    nbformat.validate(kept := nbformat.read(NOTEBOOK, as_version=4))
    assert kept == notebook()
    assert [cell.source for cell in kept.cells if cell.cell_type == "code"] == [
        code.strip() for *_, code in examples.blocks(STUDY)
    ]
    assert sum(bool(line) for *_, code in examples.blocks(STUDY) for line in code.splitlines()) <= 42


@pytest.mark.slow
def test_the_study_runs_in_a_jupyter_kernel(tmp_path, monkeypatch):
    shutil.copy(ROOT / "docs/files/made-up-national.csv", tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND")  # so that figures show as they do for a reader
    client = NotebookClient(nbformat.read(NOTEBOOK, as_version=4), resources={"metadata": {"path": tmp_path}})
    cells = [cell for cell in client.execute().cells if cell.cell_type == "code"]
    for cell in cells:
        printed = "".join(output.get("text", "") for output in cell.outputs)
        assert all(promised in printed for promised in re.findall(r"# prints (.+)", cell.source))
    assert any("image/png" in output.get("data", {}) for output in cells[1].outputs)
    assert "postpones the infections" in (tmp_path / "brief/report.html").read_text(encoding="utf-8")
