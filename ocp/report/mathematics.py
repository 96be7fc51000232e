"""Typeset LaTeX as small SVG images, so that the page needs no script, font or network."""

from __future__ import annotations

import base64
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath

_SIZE = 100
_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}


@dataclass(frozen=True)
class Piece:
    """A formula's LaTeX and, if that could be drawn, its image with width and depth in ems."""

    latex: str
    data: str = ""
    width: float = 0.0
    depth: float = 0.0


@lru_cache(maxsize=1024)
def typeset(latex: str) -> Piece:
    """Draw a piece of a formula."""
    source = latex.replace(r"\frac", r"\dfrac").replace(r"\&", "&").replace(r"\limits", "")
    if source[:2] in ("+ ", "- "):  # an operator at the start of a piece would lose its spacing
        source = rf"{source[0]}\;{source[2:]}"
    try:
        outline = TextPath((0, 0), f"${source}$", size=_SIZE, prop=FontProperties(math_fontfamily="cm"))
    except ValueError:
        return Piece(latex)
    box = outline.vertices[outline.codes != Path.CLOSEPOLY]
    (left, bottom), (right, top) = np.floor(box.min(axis=0)) - 2, np.ceil(box.max(axis=0)) + 2
    steps = [
        _COMMANDS[code] + " ".join(f"{value:.1f}" for value in points) if code in _COMMANDS else "Z"
        for points, code in outline.iter_segments(simplify=False)
    ]
    image = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{left} {-top} {right - left} {top - bottom}">'
        f'<path transform="scale(1,-1)" d="{"".join(steps)}"/></svg>'
    )
    return Piece(latex, base64.b64encode(image.encode()).decode(), (right - left) / _SIZE, -bottom / _SIZE)
