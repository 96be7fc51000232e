"""Lists of typeset equations, broken into lines that fit a page."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

_LINE_WIDTH = 47  # in printed characters


def _width(latex: str) -> float:
    """Guess the printed width: a fraction is about half as wide as its text, and a subscript counts less."""
    text = re.sub(r"\\(left|right|mathrm|frac|operatorname)\b", "", latex)
    text = re.sub(r"\\[A-Za-z]+", "x", text)
    small = sum(len(script) for script in re.findall(r"_\{([^{}]*)\}", text))
    return (len(re.sub(r"[{}_^ ]", "", text)) - 0.25 * small) * (0.85 if r"\frac" in latex else 1) + 2


@dataclass(frozen=True)
class Equation:
    """A left side, and a right side in pieces between which a line may break."""

    left: str
    pieces: Sequence[str]
    relation: str = "="

    def lines(self) -> list[str]:
        """Return the right side, a line at a time."""
        lines, used = [""], 0.0
        for piece in self.pieces:
            if used and used + _width(piece) > _LINE_WIDTH:
                lines.append("")
                used = 0.0
            lines[-1], used = f"{lines[-1]} {piece}".strip(), used + _width(piece)
        return lines


@dataclass(frozen=True)
class Equations:
    """Groups of equations, by title."""

    groups: dict[str, list[Equation]]

    @staticmethod
    def _rows(equations: Sequence[Equation]) -> str:
        rows = [f"{item.left} &{item.relation} " + " \\\\\n  &\\quad ".join(item.lines()) for item in equations]
        return " \\\\\n".join(rows)

    def latex(self) -> str:
        """Return ``align*`` blocks, which need the amsmath package."""
        blocks = [
            f"% {title}\n\\begin{{align*}}\n{self._rows(items)}\n\\end{{align*}}"
            for title, items in self.groups.items()
            if items
        ]
        return "\n".join(blocks) + "\n"

    def display(self) -> str:
        """Return one block for a notebook."""
        rows = self._rows([item for items in self.groups.values() for item in items])
        return f"$$\\begin{{aligned}}\n{rows}\n\\end{{aligned}}$$"
