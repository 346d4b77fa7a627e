"""Running the procedure over all the speakers of a corpus, on every core."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from kaldi_kev.adaptation.speaker import SpeakerData
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import report
from kaldi_kev.embedded.transcribed import Transcribed, align_piece
from kaldi_kev.enrolment.speech import PreparedCorpus
from kaldi_kev.enrolment.timing import TimedPhones
from kaldi_kev.procedure.speaker import AdaptingSpeaker, Mapper

R = TypeVar("R")

_KEPT = 100  # utterances whose graphs wait for the next pass


@dataclass(frozen=True)
class SpeakerResult(Generic[R]):
    """What became of one speaker."""

    name: str
    aligned: dict[int, TimedPhones]  # by segment, from the last pass
    account: Account
    conclusion: R


def label_piece(
    corpus: PreparedCorpus, speaker: AdaptingSpeaker, piece: Sequence[int], prepare: Callable[[int], Transcribed]
) -> tuple[SpeakerData, tuple[dict[int, TimedPhones], Account]]:
    """One pass over some segments: the labelled speech, then the times of those that align and why others do not."""
    account, ready, aligned = Account(), {}, {}
    for index in piece:
        try:
            ready[index] = prepare(index)
        except BadUtteranceError as error:
            account.refuse(corpus.segments[index].key, error)
    labelled, results = align_piece(speaker, ready.values())
    for index, result in zip(ready, results, strict=True):
        if isinstance(result, BadUtteranceError):
            account.refuse(corpus.segments[index].key, result)
        else:
            aligned[index] = corpus.timed(index, result)
    return labelled, (aligned, account)


def each_speaker(
    corpus: PreparedCorpus, conclude: Callable[[AdaptingSpeaker], R], threads: int
) -> Iterator[SpeakerResult[R]]:
    """Adapt to each speaker in turn, and `conclude` while their models are in memory.

    Workers take whole speakers. One with more than a core's share of the speech is spread over all cores instead.
    """

    def one(name: str, mapper: Mapper = map) -> SpeakerResult[R]:
        speaker, pieces = AdaptingSpeaker(corpus.system.adaptable, name), corpus.pieces.get(name, [])
        aligned, account = dict[int, TimedPhones](), Account()
        prepare = functools.lru_cache(_KEPT if sum(map(len, pieces)) <= _KEPT else 0)(corpus.transcribed)
        if not pieces:
            speaker.round = speaker.system.settings.rounds
        for own, said in speaker.run(pieces, lambda piece: label_piece(corpus, speaker, piece, prepare), mapper):
            aligned |= own
            account.add(said)
        return SpeakerResult(name, aligned, account, conclude(speaker))

    def is_long(name: str) -> bool:
        return len(corpus.pieces.get(name, ())) > max(1, sum_of_pieces / threads / 2)

    def results() -> Iterator[SpeakerResult[R]]:
        for long, group in itertools.groupby(corpus.speakers, is_long):
            names = list(group)
            if long:
                yield from (one(name, functools.partial(ordered_map, workers=threads)) for name in names)
            else:
                yield from ordered_map(one, names, min(threads, len(names)))

    sum_of_pieces = sum(map(len, corpus.pieces.values()))
    if threads > 1:
        corpus.system.adaptable.prepare()
    for done, result in enumerate(results(), 1):
        report("adapting", done, len(corpus.speakers))
        yield result
