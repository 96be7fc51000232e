"""Run the examples of one page in the current folder: ``python -m docs.examples PAGE``."""

from __future__ import annotations

import io
import re
import shlex
import shutil
import sys
from contextlib import redirect_stdout
from pathlib import Path

from ocp.cli import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
STUDY, NOTEBOOK = ROOT / "docs/study.md", ROOT / "docs/first-study.ipynb"

_BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page: Path) -> list[tuple[str, str, str]]:
    """Return the language, the file name if any, and the code of each block of a page."""
    return _BLOCK.findall(page.read_text(encoding="utf-8"))


def run(page: Path) -> None:
    """Run a page's blocks in order, and raise if one fails or does not print what its comments promise."""
    names = {"__name__": "__main__"}
    for file in (ROOT / "docs/files").iterdir():
        if file.name in page.read_text(encoding="utf-8"):
            shutil.copy(file, ".")
    for language, file_name, code in blocks(page):
        if file_name:
            Path(file_name).write_text(code, encoding="utf-8")
        if language == "python":
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, page.name, "exec"), names)
            for promised in re.findall(r"# prints (.+)", code):
                if promised not in printed.getvalue():
                    raise AssertionError(f"{page.name} promises {promised!r}, but prints:\n{printed.getvalue()}")
        elif language == "sh":
            for command in re.findall(r"^ocp .+", code.replace("\\\n", ""), re.MULTILINE):
                with redirect_stdout(io.StringIO()):  # in this process, which has the libraries loaded
                    status = app(shlex.split(command)[1:], standalone_mode=False)
                if status:
                    raise AssertionError(f"{page.name}: {command!r} ends with the status {status}.")


if __name__ == "__main__":
    run(Path(sys.argv[1]))
