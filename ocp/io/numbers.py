"""Read numbers as people type them, and refuse those that could mean two things."""

from __future__ import annotations

import math
import re
import unicodedata

from ocp.errors import ModelError

_SUPERSCRIPTS = str.maketrans("⁻⁺⁰¹²³⁴⁵⁶⁷⁸⁹", "-+0123456789")
_SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "‑": "-", "⁄": "/", "’": "'"})
_SHAPE = re.compile(r"([+-]?) ?([0-9.,' ]*[0-9][.,]?)(?:(?:[eE]| ?[x×*·] ?10\^)\(?([+-]?[0-9]{1,3})\)?)? ?(%?)")
_PLAIN = re.compile(r"[-0-9.,]*")  # as most cells are, which need no tidying
_THREE_DECIMALS = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")


def _tidy(text: str) -> str:
    if _PLAIN.fullmatch(text):
        return text
    text = re.sub("[⁻⁺⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda match: "^" + match[0].translate(_SUPERSCRIPTS), text)
    text = re.sub("(?<=[0-9])(?=[¼-¾⅐-⅞])", "+", text)  # one and a half must not become 11/2
    return " ".join(unicodedata.normalize("NFKC", text).translate(_SIGNS).split()).lstrip("'=")


def looks_numeric(text: str) -> bool:
    """Tell whether text has the shape of a number or a fraction, ambiguous or not."""
    parts = _tidy(text).split("/")
    return len(parts) <= 2 and all(_SHAPE.fullmatch(part.strip()) for part in parts)


def decimal_mark(text: str) -> str | None:
    """Return the decimal mark that a number certainly uses, if any."""
    match = _SHAPE.fullmatch(_tidy(text))
    if not match or (_THREE_DECIMALS.fullmatch(match[2]) and not match[3]):
        return None
    marks = re.findall("[.,]", match[2])
    return marks[-1] if marks and marks.count(marks[-1]) == 1 else None


def parse_number(text: str, decimal: str | None = None, doubtful: str = ",") -> float:
    """Read ``0.05``, ``0,05``, ``1/14``, ``5%``, ``1.1×10^-4``, ``10 000`` and the like.

    Unless `decimal` says which mark is which, a `doubtful` mark before exactly three digits is refused.
    """
    parts = _tidy(text).split("/")
    if not looks_numeric(text):
        raise ModelError(f"{text!r} is not a number.")
    numbers = [_single(part.strip(), text, decimal, doubtful) for part in parts]
    value = numbers[0] if len(numbers) == 1 else numbers[0] / numbers[1] if numbers[1] else math.inf
    if not math.isfinite(value):
        raise ModelError(f"{text!r} is not a finite number.")
    return value


def _single(part: str, text: str, decimal: str | None, doubtful: str) -> float:
    match = _SHAPE.fullmatch(part)
    assert match is not None
    sign, digits, exponent, percent = match.groups()
    mark = decimal_mark(part)
    if decimal and mark and mark != decimal:
        raise ModelError(f"{text!r} does not use the decimal mark {decimal!r}.")
    if mark is None and (three := _THREE_DECIMALS.fullmatch(digits)):
        if decimal is None and three[1] in doubtful:
            whole, fraction = digits.replace(three[1], ""), float(digits.replace(",", "."))
            other = "," if three[1] == "." else "."
            raise ModelError(
                f"{text!r} is ambiguous: it could be {whole} or {fraction:g}. Write {whole} or {digits}0, "
                f"or say which decimal mark the file uses: decimal={other!r} for {whole}, or decimal={three[1]!r}."
            )
        mark = decimal or three[1]
    whole, _, fraction_digits = digits.partition(mark) if mark else (digits, "", "")
    grouped = re.fullmatch(r"[0-9]*|[1-9][0-9]{0,2}([.,' ])([0-9]{2,3}\1)*[0-9]{3}", whole)
    if not grouped or not re.fullmatch("[0-9]*", fraction_digits):
        raise ModelError(f"{text!r} is not a number.")
    return float(f"{sign}0{re.sub('[^0-9]', '', whole)}.{fraction_digits}e{int(exponent or 0) - 2 * bool(percent)}")
