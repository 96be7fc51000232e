"""The names of months, from Babel's copy of the Unicode locale data."""

from __future__ import annotations

from collections import defaultdict
from functools import cache

from ocp.readers.headings import words

LANGUAGES = ("en", "id", "ms", "es", "pt", "fr", "de", "de_AT", "it", "nl", "sv", "da", "nb", "pl", "ro", "tr", "ru")
SHORTEST = 3  # letters of a name that is cut short


@cache
def _months(languages: tuple[str, ...]) -> dict[str, int]:
    """Return each name, abbreviation or beginning of one that means a single month in all these languages."""
    from babel.dates import get_month_names

    meanings = defaultdict(set)
    for language in languages:
        for width in ("wide", "abbreviated"):
            for context in ("format", "stand-alone"):
                for number, name in get_month_names(width, context, language).items():
                    name = words(name.lower())
                    for length in range(min(SHORTEST, len(name)), len(name) + 1):
                        meanings[name[:length]].add(number)
    return {name: numbers.pop() for name, numbers in meanings.items() if len(numbers) == 1}


def month_number(word: str) -> int | None:
    """Return the month that a word names, from 1."""
    key = words(word.lower())
    return _months(LANGUAGES[:1]).get(key) or _months(LANGUAGES).get(key)  # most files need only English loaded
