"""Redraw the docs' pictures, and write the notebook and the papers' pages anew: ``python -m docs.refresh``."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
from itertools import cycle
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from docs.examples import NOTEBOOK, PAGES, ROOT, STUDY
from ocp.cli.targets import catalogue
from ocp.studies.claims import claims_table


def run_examples(page: Path, folder: Path) -> None:
    """Run a page's examples in a process of their own, as a reader would."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
    subprocess.run([sys.executable, "-m", "docs.examples", page], cwd=folder, env=environment, check=True)


def recomputed(page: Path) -> str:
    """Return a paper's page with its model and its table of claims up to date."""
    table = claims_table(page.stem, catalogue("ocp.papers")[page.stem].load().claims())
    rows = [table.header, ["---"] * len(table.header), *table.cells()]
    claims = "\n\n".join(["\n".join(f"| {' | '.join(row)} |" for row in rows), *table.notes]).replace("*", r"\*")
    text = page.read_text(encoding="utf-8")
    for marker, content in (("model", f"```text\n{catalogue()[page.stem].load()()}\n```"), ("claims", claims)):
        before, _, rest = text.partition(f"<!-- {marker} -->")
        text = f"{before}<!-- {marker} -->\n{content}\n\n{rest[rest.index('<!-- end -->') :]}"
    return text


def notebook() -> NotebookNode:
    """Return the study's page as a notebook. Its pictures are left for the cells to draw."""
    text = re.sub(r"^!\[.*\n+", "", STUDY.read_text(encoding="utf-8"), flags=re.MULTILINE)
    parts = re.split(
        r"^```(?:python)?\n", text.replace(" It is also\n[a notebook](first-study.ipynb).", ""), flags=re.MULTILINE
    )
    kinds = cycle([nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell])
    cells = [
        kind(part.strip(), id=f"cell-{number}") for number, (kind, part) in enumerate(zip(kinds, parts, strict=False))
    ]
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def main() -> None:
    """Refresh every page."""
    nbformat.write(notebook(), NOTEBOOK)
    for page in PAGES:
        if page.parent.name == "papers":
            page.write_text(recomputed(page), encoding="utf-8")
        elif pictures := re.findall(r"img/([\w-]+\.png)", page.read_text(encoding="utf-8")):
            with tempfile.TemporaryDirectory() as folder:
                run_examples(page, Path(folder))
                for picture in (Path(folder, name) for name in pictures):
                    if picture.exists():  # the benchmarks draw their own, and the brief is a screenshot
                        shutil.copy(picture, ROOT / "docs/img")


if __name__ == "__main__":
    main()
