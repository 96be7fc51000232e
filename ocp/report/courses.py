"""How a control moves over time, in a sentence."""

from __future__ import annotations

from collections.abc import Callable
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ocp.numerics.arrays import Array
from ocp.report.words import NOTHING, listed, when
from ocp.results.solution import Solution

MOST_PERIODS, MOST_LEGS = 6, 5  # that are told one by one; and of the outline of a policy that has more
MOST_STEPS = 9  # periods, if each has just one level and there are several levels: an outline would hide some
SLIGHT = 0.04  # of a control's largest value: a smaller change is not told
ROUGH = 0.2  # of that too: an outline that misses by more would mislead
SUDDEN = 0.01  # of the horizon: a change within so short a time is a jump
UNEVEN = 0.2  # of a leg: one that is halfway so much before or after its middle is not told as straight

Level = Callable[[float], str]  # puts a value into words


class _Phrase(NamedTuple):
    words: str
    end: float
    moves: bool = False


def course(solution: Solution, nodes: Array, values: Array, level: Level) -> str:
    """Describe the `values` on the pieces between some `nodes`."""
    size = np.abs(values).max()
    values = np.where(np.abs(values) < NOTHING * size, 0, values)
    phrases = _merged([_Phrase(level(value), end) for value, end in zip(values, nodes[1:], strict=True)])
    jumps = np.count_nonzero(np.abs(np.diff(values)) > NOTHING * size)
    is_in_steps = len(phrases) == jumps + 1 <= MOST_STEPS and len({phrase.words for phrase in phrases}) > 2
    peak = ""
    if len(phrases) > MOST_PERIODS and not is_in_steps:
        times, rounded = (nodes[1:] + nodes[:-1]) / 2, np.where(np.abs(values) < SLIGHT * size / 4, 0, values)
        if not (legs := _outline(times, rounded)):
            return _switching(solution, phrases, values, level)
        phrases = _merged(_legs_in_words(times, rounded, legs, level))
        if values.max() - values[np.ravel(legs)].max() > SLIGHT * size:
            peak = f", with a peak near {when(solution, times[values.argmax()])}: {level(values.max())}"
    *earlier, last = phrases
    if not earlier and not last.moves:
        return f"{last.words} throughout{peak}"
    told = [f"{item.words} {'by' if item.moves else 'until'} {when(solution, item.end)}" for item in earlier]
    return "; then ".join([*told, f"{last.words} {'by' if last.moves else 'to'} the end{peak}"])


def _merged(phrases: list[_Phrase]) -> list[_Phrase]:
    """Join neighbours that read the same."""
    return [list(same)[-1] for _, same in groupby(phrases, lambda phrase: phrase.words)]


def _switching(solution: Solution, periods: list[_Phrase], values: Array, level: Level) -> str:
    """Describe a policy that goes to and fro: by the periods in which it acts or, if those are many, in sum."""
    edges = [when(solution, time) for time in (solution.t[0], *(item.end for item in periods))]
    spans = [f"from {start} to {end}" for start, end in pairwise(edges)]
    acting = [(item.words, span) for item, span in zip(periods, spans, strict=True) if item.words != level(0)]
    if len(acting) > MOST_PERIODS:
        lowest, highest = (level(value) for value in (values.min(), values.max()))
        return (
            f"goes up and down between {lowest} and {highest}, from {edges[1]} to {edges[-2]}; the picture shows when"
        )
    told = [f"{words} {listed([span for _, span in same])}" for words, same in groupby(acting, lambda pair: pair[0])]
    return f"{'; '.join(told)}; otherwise {level(0)}"


def _outline(times: Array, values: Array) -> list[tuple[int, int]]:
    """Return the ends of a few straight legs that follow a curve, less its jumps; none if no few come near it.

    Each split is at the point that is furthest from the legs so far (Douglas and Peucker, Cartographica 10, 1973).
    """
    corners, size = [0, len(times) - 1], np.abs(values).max()
    while True:
        misses = np.abs(values - np.interp(times, times[corners], values[corners]))
        legs = [
            (first, last) for first, last in pairwise(corners) if times[last] - times[first] > SUDDEN * np.ptp(times)
        ]
        if misses.max() <= SLIGHT * size or len(legs) >= MOST_LEGS:
            return legs if misses.max() <= ROUGH * size else []
        corners = sorted([*corners, int(misses.argmax())])


def _legs_in_words(times: Array, values: Array, legs: list[tuple[int, int]], level: Level) -> list[_Phrase]:
    joined: list[tuple[int, int, int]] = []  # with the way that each goes; neighbours that go the same way are one
    for first, last in legs:
        rise = values[last] - values[first]
        moves = abs(rise) > SLIGHT * np.abs(values).max() and level(values[first]) != level(values[last])
        way = int(np.sign(rise)) if moves else 0
        if joined and way and joined[-1][1:] == (first, way):
            first = joined.pop()[0]
        joined.append((first, last, way))
    phrases, reached = [], ""
    for first, last, way in joined:
        own = values[first : last + 1]
        if way:
            verb = ("rising" if way > 0 else "falling") + _pace(times[first : last + 1], way * own)
            since = "" if level(own[0]) == reached else f" from {level(own[0])}"
            reached = level(own[-1])
            phrases.append(_Phrase(f"{verb}{since} to {reached}", times[last], moves=True))
        else:
            reached = level(float(np.median(own)))
            phrases.append(_Phrase(reached, times[last]))
    return phrases


def _pace(times: Array, rising: Array) -> str:
    halfway = (times[np.argmax(rising >= (rising[0] + rising[-1]) / 2)] - times[0]) / np.ptp(times)
    if abs(halfway - 0.5) <= UNEVEN:
        return ""
    return " steeply at first," if halfway < 0.5 else " slowly at first,"
