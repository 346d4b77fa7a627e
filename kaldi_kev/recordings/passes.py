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
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.aligner.transcribed import Aligned, Transcribed, align_piece, align_utterance
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import tracked
from kaldi_kev.corpus.marks import Transcript
from kaldi_kev.corpus.prepared import PreparedCorpus
from kaldi_kev.recordings.pretrained import PretrainedModel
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


def transcribed(model: PretrainedModel, corpus: PreparedCorpus, index: int, *, with_marks: bool = True) -> Transcribed:
    """Make a segment ready to be aligned: within the user's marks, or by its words alone."""
    transcript = corpus.transcripts[index] if with_marks else Transcript(corpus.transcripts[index].words)
    return model.transcribed(corpus.sound(index), transcript, corpus.cmvn(index))


def adapt_speakers(
    model: PretrainedModel,
    system: AdaptableSystem,
    corpus: PreparedCorpus,
    speakers: Sequence[str],
    conclude: Callable[[AdaptingSpeaker], R],
    *,
    compares: bool,
) -> Generator[SpeakerResult[R], None, None]:
    """Adapt to each of the `speakers` in turn, and `conclude` while their models are in memory.

    With `compares`, corrected segments are also aligned as if they were not. Workers take whole speakers, but one
    with much of the speech is spread over all cores instead.
    """
    threads, pause, transitions = model.options.threads, model.lexicon.phones.pause, system.si_model.transitions

    def without_marks(speaker: AdaptingSpeaker, index: int) -> TimedPhones | None:
        with contextlib.suppress(BadUtteranceError):
            path = align_utterance(speaker, transcribed(model, corpus, index, with_marks=False), pause, Fit(0.0)).path
            return TimedPhones.of(path, transitions, corpus.sound(index))
        return None

    def adapt(name: str, mapper: Mapper = map) -> SpeakerResult[R]:
        speaker, pieces = AdaptingSpeaker(system, name), corpus.pieces.get(name, [])
        remember = functools.lru_cache(_KEPT if sum(map(len, pieces)) <= _KEPT else 0)
        prepare = remember(functools.partial(transcribed, model, corpus))
        if not pieces:
            speaker.round = system.settings.rounds
        by_piece = speaker.run(pieces, functools.partial(align_piece, speaker, prepare, pause), mapper)
        results = {index: result for own in by_piece for index, result in own.items()}
        prepare.cache_clear()
        failed = {index: result for index, result in results.items() if isinstance(result, BadUtteranceError)}
        aligned = {
            index: (TimedPhones.of(result.path, transitions, corpus.sound(index)), result.fit)
            for index, result in results.items()
            if isinstance(result, Aligned)
        }
        corrected = [index for index in aligned if compares and corpus.transcripts[index].is_corrected]
        own = mapper(functools.partial(without_marks, speaker), corrected)
        uncorrected = {index: timed for index, timed in zip(corrected, own, strict=True) if timed}
        return SpeakerResult(name, aligned, failed, uncorrected, conclude(speaker))

    def results() -> Iterator[SpeakerResult[R]]:
        many = max(1, sum(map(len, corpus.pieces.values())) / threads / 2)  # pieces, for one worker
        for is_long, group in itertools.groupby(speakers, lambda name: len(corpus.pieces.get(name, ())) > many):
            names = list(group)
            if is_long:
                yield from (adapt(name, functools.partial(ordered_map, workers=threads)) for name in names)
            else:
                yield from ordered_map(adapt, names, min(threads, len(names)))

    if threads > 1:
        system.prepare()
    yield from tracked("adapting", results(), len(speakers))
