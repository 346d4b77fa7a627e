"""A corrected phone tier as a chain of the model's phones, each with its times."""

from __future__ import annotations

import bisect
import itertools

from kaldi_kev.embedded.lexicon import PAUSE, PhoneGraph, Phones
from kaldi_kev.enrolment.segments import Segment

_SHORTEST_PAUSE = 0.03  # seconds: a silence model needs three frames


def _known(label: str, phones: Phones) -> str:
    """The model's name for a label, which may differ in case, stress or word position."""
    names = {phones.plain_name(number) for number in phones.names}
    bare = phones.plain_name(phones.numbers[label]) if label in phones.numbers else label
    forms = (form for text in (bare, bare.rstrip("012")) for form in (text, text.upper(), text.lower()))
    return next((form for form in forms if form in names), label)


def given_chain(segment: Segment, phones: Phones) -> tuple[PhoneGraph, list[tuple[float, float]]]:
    """Times count from the segment's start. KeyError names a phone that the model lacks."""
    graph, times, reached = PhoneGraph(), list[tuple[float, float]](), 0.0
    names = {label: _known(label, phones) for label in {one.text for one in segment.phones}}
    starts = [word.start for word in segment.words]

    def add(phone: int, start: float, end: float, word: int) -> None:
        nonlocal reached
        if start - reached >= _SHORTEST_PAUSE:
            add(phones.pause, reached, start, PAUSE)
        if phone:
            graph.add_chain(len(times), [phone], 0.0, word)
            times.append((reached, reached := end))

    # Without a word tier, a word is whatever lies between two pauses.
    gaps = itertools.accumulate(b.start - a.end >= _SHORTEST_PAUSE for a, b in itertools.pairwise(segment.phones))
    places = (
        [max(bisect.bisect(starts, (one.start + one.end) / 2) - 1, 0) for one in segment.phones]
        if starts
        else [0, *gaps]
    )
    for place, group in itertools.groupby(zip(places, segment.phones, strict=True), lambda pair: pair[0]):
        intervals = [one for _, one in group]
        for one, phone in zip(intervals, phones.spell([names[one.text] for one in intervals]), strict=True):
            add(phone, one.start - segment.start, one.end - segment.start, place)
    add(0, (segment.end or 0.0) - segment.start, 0.0, PAUSE)
    graph.finals = {len(times): 0.0}
    return graph, times
