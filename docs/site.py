"""Copy the manual into ``build/manual`` as the site needs it: ``python -m docs.site``.

The same Markdown then serves in the repository and on the site.
"""

from __future__ import annotations

import re
import shutil
from pathlib import Path

DOCS = Path(__file__).resolve().parent
COPY = DOCS.parent / "build/manual"


def for_site(markdown: str, folder: Path) -> str:
    """Show a code block's file name as its title, and turn links to source files, which the site lacks, into text."""

    def relinked(link: re.Match[str]) -> str:
        text, target = link.groups()
        if target == "../README.md":
            return f"[{text}](index.md)"
        if (folder / target.partition("#")[0]).resolve().is_relative_to(DOCS):
            return f"[{text}]({target.removeprefix('../docs/')})"
        return text

    markdown = re.sub(r"^```(\w+) (\S+)$", r'```\1 title="\2"', markdown, flags=re.MULTILINE)
    return re.sub(r"\[([^\]]*)\]\((\.\./[^)]*)\)", relinked, markdown)


def main() -> None:
    """Make the copy, with the README as its home page."""
    shutil.rmtree(COPY, ignore_errors=True)
    shutil.copytree(DOCS, COPY, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    (COPY / "index.md").write_text(re.sub(r"\]\((?!\w+:)", "](../", readme), encoding="utf-8")
    for page in COPY.rglob("*.md"):
        page.write_text(
            for_site(page.read_text(encoding="utf-8"), DOCS / page.parent.relative_to(COPY)), encoding="utf-8"
        )


if __name__ == "__main__":
    main()
