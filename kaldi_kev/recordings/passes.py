"""Running the procedure over all the speakers of a corpus, on every core."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from kaldi_kev.adapt.speaker import AdaptingSpeaker, Mapper
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.aligner.transcribed import Aligned, align_piece, align_utterance
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import report
from kaldi_kev.recordings.prepared_corpus import PreparedCorpus
from kaldi_kev.recordings.timing import TimedPhones

R = TypeVar("R")

_KEPT = 100  # utterances whose graphs wait for the next pass


@dataclass(frozen=True)
class SpeakerResult(Generic[R]):
    """What became of one speaker. Segments are known by their index."""

    name: str
    aligned: dict[int, tuple[TimedPhones, Fit]]
    failed: dict[int, BadUtteranceError]
    uncorrected: dict[int, TimedPhones]  # our own alignments of the segments that the user has corrected
    conclusion: R


def _uncorrected(corpus: PreparedCorpus, speaker: AdaptingSpeaker, index: int) -> TimedPhones | None:
    with contextlib.suppress(BadUtteranceError):
        utterance, pause = corpus.transcribed(index, with_marks=False), corpus.system.lexicon.phones.pause
        return corpus.timed(index, align_utterance(speaker, utterance, pause, Fit(0.0)).path)
    return None


def each_speaker(
    corpus: PreparedCorpus,
    speakers: Sequence[str],
    conclude: Callable[[AdaptingSpeaker], R],
    threads: int,
    compares: bool,
) -> Generator[SpeakerResult[R], None, None]:
    """Adapt to each of the `speakers` in turn, and `conclude` while their models are in memory.

    With `compares`, corrected segments are also aligned as if they were not. Workers take whole speakers, but one
    with much of the speech is spread over all cores instead.
    """

    def one(name: str, mapper: Mapper = map) -> SpeakerResult[R]:
        speaker, pieces = AdaptingSpeaker(corpus.system.adaptable, name), corpus.pieces.get(name, [])
        prepare = functools.lru_cache(_KEPT if sum(map(len, pieces)) <= _KEPT else 0)(corpus.transcribed)
        label = functools.partial(align_piece, speaker, prepare, corpus.system.lexicon.phones.pause)
        if not pieces:
            speaker.round = speaker.system.settings.rounds
        results = {index: result for own in speaker.run(pieces, label, mapper) for index, result in own.items()}
        prepare.cache_clear()
        failed = {index: result for index, result in results.items() if isinstance(result, BadUtteranceError)}
        aligned = {
            index: (corpus.timed(index, result.path), result.fit)
            for index, result in results.items()
            if isinstance(result, Aligned)
        }
        corrected = [index for index in aligned if compares and corpus.transcripts[index].is_corrected]
        own = mapper(functools.partial(_uncorrected, corpus, speaker), corrected)
        uncorrected = {index: timed for index, timed in zip(corrected, own, strict=True) if timed}
        return SpeakerResult(name, aligned, failed, uncorrected, conclude(speaker))

    def is_long(name: str) -> bool:
        return len(corpus.pieces.get(name, ())) > max(1, sum_of_pieces / threads / 2)

    def results() -> Iterator[SpeakerResult[R]]:
        for long, group in itertools.groupby(speakers, is_long):
            names = list(group)
            if long:
                yield from (one(name, functools.partial(ordered_map, workers=threads)) for name in names)
            else:
                yield from ordered_map(one, names, min(threads, len(names)))

    sum_of_pieces = sum(map(len, corpus.pieces.values()))
    if threads > 1:
        corpus.system.adaptable.prepare()
    for done, result in enumerate(results(), 1):
        report("adapting", done, len(speakers))
        yield result
