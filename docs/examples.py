"""Run the examples of one page in the current folder: ``python -m docs.examples PAGE``."""

from __future__ import annotations

import io
import re
import shlex
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run(page: Path) -> None:
    """Run a page's blocks in order, and raise if one fails or does not print what its comments promise."""
    names = {"__name__": "__main__"}
    for language, file_name, code in _BLOCK.findall(page.read_text(encoding="utf-8")):
        if file_name:
            Path(file_name).write_text(code, encoding="utf-8")
        if language == "python":
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, page.name, "exec"), names)
            for promised in re.findall(r"# prints (.+)", code):
                if promised not in printed.getvalue():
                    raise AssertionError(f"{page.name} promises {promised!r}, but prints:\n{printed.getvalue()}")
        elif language == "sh":
            for command in re.findall(r"^ocp .+", code, re.MULTILINE):
                subprocess.run([sys.executable, "-m", *shlex.split(command)], check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    run(Path(sys.argv[1]))
