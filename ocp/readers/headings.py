"""What the words in an agency's file mean. Each pattern is matched against `words` of a heading or a cell."""

from __future__ import annotations

import re
import unicodedata

_UNITS = {
    "day": "days?|tag|dia|jour|giorno|hari|dag",
    "week": r"(?!bi)\w*weeks?|\w*wk|\w*woche|[km]w|se|sem|semanas?|semaines?|settimana"
    "|minggu|pekan|uge|uke|vecka|hafta|tydzien",
    "month": r"\w*months?|\w*monat|mes|mois|mese|bulan|maand",
    "quarter": "quarters?|qtr|quartal|trimestre|triwulan|kuartal|kwartaal",
    "year": r"\w*years?|yr|\w*jahr|ano|anio|annee|anno|tahun|jaar",
}
_ANY_UNIT = {unit: re.compile(rf"\b({pattern})\b") for unit, pattern in _UNITS.items()}
# Words that may stand beside a unit in the heading of a calendar's own column, as in "MMWR week no".
_QUALIFIERS = r"iso|mmwr|cdc|epi\w*|calendar|report\w*|number|num|no|nr|ke|of|de|the"
_ONLY_UNIT = {unit: re.compile(rf"(({_QUALIFIERS}) )*({own})( ({_QUALIFIERS}))*") for unit, own in _UNITS.items()}

TIME = re.compile(r"(t|time|days?|weeks?|months?|years?|date|hari|waktu)( ?\(.*\))?", re.IGNORECASE)  # as it is written
DATE = re.compile(r"date|datum|data|fecha|tanggal|.* date|date .*")
PERIOD_END = re.compile(r"\b(end|ending|ended|weekend\w*|w e|until|bis|ende|fin|fim|fine|akhir|berakhir)\b")
PERIOD_START = re.compile(
    r"\b((week)?start\w*|\w*begin\w*|commencing|week of$|w c|anfang|ini|inicio|inizio|debut|awal|mulai)\b"
)
ISO_WEEKS = re.compile(r"\b(iso\w*|kw|\w*woche|semaine|settimana|uge|uke|vecka)\b")
CDC_WEEKS = re.compile(r"\b(mmwr\w*|cdc)\b")
EPIDEMIOLOGICAL = re.compile(r"\b(epi\w*|se)\b")
COUNT = re.compile(
    r"\b(cases?|counts?|deaths?|admissions?|kasus|kematian|casos|obitos|muertes|cas|deces|casi|falle|fallzahl|anzahl)\b"
)
RUNNING_TOTAL = re.compile(r"\b(cum|[ck]umul\w*|acumul\w*)\b")
PERSONAL = re.compile(r"(age|alter|edad|idade|eta|umur|usia|sex|gender|weight)( .*)?")
TOTAL = re.compile(r"(grand )?(totale?s?|sum|summe|suma|gesamt|insgesamt|jumlah|all|overall)\b.*")
OTHER_PART = re.compile(r"\b(bi ?week\w*|fortnight\w*|half|semester|season|doy)\b")  # of a year, which is not read
IDENTIFIER = re.compile(r"\b(id|no|nr|num|number|code)\b")
MISSING = re.compile(r"|#?n[./]?a\.?|nan|null|none|missing|n\.?d\.?|[-–—]+|\.+|…|\?", re.IGNORECASE)  # as it is written


def words(text: object) -> str:
    """Return text in lower case and without accents, as words with single spaces: ``weekEnd_1`` is ``week end 1``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKD", str(text)))
    plain = "".join(letter for letter in spaced.casefold() if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", plain))


def mentions(heading: str, unit: str) -> bool:
    """Tell whether a heading has a word for ``"day"``, ``"week"``, ``"month"``, ``"quarter"`` or ``"year"``."""
    return bool(_ANY_UNIT[unit].search(words(heading)))


def unit_of(heading: str) -> str:
    """Return the unit that a heading is the name of, if it is nothing more than that."""
    return next((unit for unit, pattern in _ONLY_UNIT.items() if pattern.fullmatch(words(heading))), "")


def named_end(heading: str) -> str:
    """Return ``"start"`` or ``"end"`` if a heading says which day of their periods its dates are."""
    text = words(heading)
    said = [end for end, pattern in (("start", PERIOD_START), ("end", PERIOD_END)) if pattern.search(text)]
    return said[0] if len(said) == 1 else ""
