"""The loop of labelling a speaker's speech, learning from it, and labelling it again.

A front end supplies a `Labeller`: a speaker's utterances, and a way to label one of them. Which are handled together,
which are learnt from, and in what order, is decided here, whether Kaldi's programs label them or our own aligner.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

from kaldi_kev.adapt.repeats import RawSpeech
from kaldi_kev.adapt.settings import Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.adapt.suspects import Fit, judge
from kaldi_kev.adapt.tuning import TUNED, Tuning
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.stats import Speech, accumulate

K = TypeVar("K")
UNJUDGED = Fit(0.0)
Mapper: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]  # like `map`


@dataclass(frozen=True)
class Labelled:
    """What a pass found for one utterance."""

    speech: Speech  # its features, with the labels of the frames that may be learnt from
    fit: Fit = UNJUDGED  # of its transcript
    path: Any = None  # whatever else the front end wants back


Outcomes: TypeAlias = dict[K, Labelled | BadUtteranceError]


def chunks(frames: Mapping[K, int], untranscribed: Container[K] = (), tuning: Tuning = TUNED) -> list[list[K]]:
    """Cut a speaker's utterances into fixed chunks, so that no result depends on the number of jobs.

    The transcribed ones come first, and no chunk has both kinds.
    """
    result: list[list[K]] = []
    for is_decoded in (False, True):
        chunk = list[K]()
        size = 0
        for key in (key for key in frames if (key in untranscribed) == is_decoded):
            if len(chunk) in (0, tuning.chunk_utterances) or size + frames[key] > tuning.chunk_frames:
                chunk, size = [], 0
                result.append(chunk)
            chunk.append(key)
            size += frames[key]
    return result


def learnable(outcomes: Outcomes[K]) -> dict[K, Speech]:
    """Select the speech of the utterances that have any labels."""
    return {key: one.speech for key, one in outcomes.items() if isinstance(one, Labelled) and len(one.speech.pdfs)}


class Labeller(ABC, Generic[K]):
    """One speaker's utterances, as a front end supplies them: each with its `frames`, and some `untranscribed`."""

    last_speaker: AdaptingSpeaker  # as in the last pass of `adapt`, and so the one to align more speech in the same way

    def __init__(self, frames: Mapping[K, int], untranscribed: Container[K] = ()) -> None:
        self.frames, self.untranscribed = frames, untranscribed
        self.new_frames: dict[K, Array] = {}  # those that the speaker's profile lacks, if it was offered them

    @abstractmethod
    def label(self, speaker: AdaptingSpeaker, key: K, fit: Fit | None) -> Labelled:
        """Label one utterance, or raise `BadUtteranceError`. Score its transcript, unless its `fit` is known."""

    def raw(self, key: K) -> tuple[RawSpeech, int]:
        """Give an utterance's raw features and the checksum of its transcript, for a profile."""
        raise NotImplementedError

    def chunks(self, speaker: AdaptingSpeaker) -> list[list[K]]:
        return chunks(self.frames, self.untranscribed, speaker.system.tuning)

    def label_chunk(
        self, speaker: AdaptingSpeaker, keys: Iterable[K], fits: Mapping[K, Fit] | None = None
    ) -> Outcomes[K]:
        """Label some utterances, and drop the labels that are not to be learnt from.

        Suspects are found in the first pass, before anything is learnt. A later pass brings those `fits` along.
        """
        outcomes = dict[K, Labelled | BadUtteranceError]()
        found = dict[K, Labelled]()
        for key in keys:
            try:
                outcomes[key] = found[key] = self.label(speaker, key, None if fits is None else fits.get(key, UNJUDGED))
            except BadUtteranceError as error:
                outcomes[key] = error
        verdicts = [one.fit for one in found.values()]
        if fits is None:
            verdicts = judge(verdicts, speaker.system.tuning)
        for (key, one), fit in zip(found.items(), verdicts, strict=True):
            speech = one.speech
            if fit.is_suspect and not speaker.system.settings.keeps_suspects:
                speech = speech.where(speech.frames < 0)
            elif key in self.new_frames:
                speech = speech.where(self.new_frames[key][speech.frames])
            outcomes[key] = Labelled(speech, fit, one.path)
        return outcomes

    def _is_unsupervised(self, speaker: AdaptingSpeaker, keys: Iterable[K]) -> bool:
        """Tell whether a chunk was decoded where transcripts might have been expected."""
        return speaker.system.settings.task is not Task.DECODE and any(key in self.untranscribed for key in keys)

    def accumulate(self, speaker: AdaptingSpeaker, outcomes: Outcomes[K]) -> SpeakerStats:
        """Sum up a labelled chunk for the speaker's next round."""
        return speaker.accumulate(list(learnable(outcomes).values()), self._is_unsupervised(speaker, outcomes))

    def accumulated(self, speaker: AdaptingSpeaker, fits: Mapping[K, Fit] | None = None) -> Iterator[SpeakerStats]:
        """Label each chunk, and sum it up. `fits` are as for `label_chunk`."""
        return (self.accumulate(speaker, self.label_chunk(speaker, keys, fits)) for keys in self.chunks(speaker))

    def sample(self, speaker: AdaptingSpeaker, members: int) -> SpeakerStats:
        """Label and accumulate the speech that a cohort of so many `members` learns from, and keep its frames."""
        system, keys = speaker.system, []
        left = min(system.tuning.most_member_frames, system.tuning.most_pooled_frames // members)
        for key in next(iter(self.chunks(speaker)), []):
            if left > 0:
                keys.append(key)
            left -= self.frames[key]
        utterances = list(learnable(self.label_chunk(speaker, keys)).values())
        if not utterances:
            return system.no_stats
        speech = Speech.join(utterances)
        return SpeakerStats(
            accumulate(system.si_model.gmm, speech), None, (speech,), self._is_unsupervised(speaker, keys)
        )

    def _one_pass(self, speaker: AdaptingSpeaker, outcomes: Outcomes[K], mapper: Mapper) -> Iterator[SpeakerStats]:
        """Label each chunk anew in `outcomes`, and yield its sums if a round follows."""
        self.last_speaker, settings = speaker, speaker.system.settings
        fits = {key: one.fit for key, one in outcomes.items() if isinstance(one, Labelled)} if speaker.round else None

        def one(keys: list[K]) -> tuple[SpeakerStats | None, Outcomes[K]]:
            # What could not be aligned at any beam is not tried again.
            usable = [key for key in keys if fits is None or key in fits or key in self.untranscribed]
            found = self.label_chunk(speaker, usable, fits)
            stats = self.accumulate(speaker, found) if speaker.round < settings.rounds else None
            for key, own in found.items():
                if isinstance(own, Labelled) and settings.task is not Task.DECODE:  # The features need not be held.
                    speech = dataclasses.replace(own.speech, features=own.speech.features[:0].copy())
                    found[key] = dataclasses.replace(own, speech=speech)
            return stats, found

        for stats, found in mapper(one, self.chunks(speaker)):
            outcomes.update(found)
            if stats:
                yield stats

    def adapt(self, speaker: AdaptingSpeaker, mapper: Mapper = map) -> tuple[AdaptingSpeaker, Outcomes[K]]:
        """Go through the task's passes and rounds, and return the adapted speaker with the last labels.

        A decode's last pass is left to the caller, with `left_out.scorers`. `mapper` may spread the chunks over cores.
        """
        outcomes: Outcomes[K] = {}
        while speaker.round < speaker.system.settings.rounds:
            speaker = speaker.learn(self._one_pass(speaker, outcomes, mapper))
        if speaker.system.settings.task is Task.ALIGN:
            for _ in self._one_pass(speaker, outcomes, mapper):
                pass  # The last alignment only fills `outcomes`.
        return speaker, outcomes


class KnownLabels(Labeller[K]):
    """Utterances whose labels are known already, and which `speech` gives."""

    def __init__(self, frames: Mapping[K, int], untranscribed: Container[K], speech: Callable[[K], Speech]) -> None:
        super().__init__(frames, untranscribed)
        self._speech = speech

    def label(self, speaker: AdaptingSpeaker, key: K, fit: Fit | None) -> Labelled:
        return Labelled(self._speech(key))

    def _is_unsupervised(self, speaker: AdaptingSpeaker, keys: Iterable[K]) -> bool:
        """Tell whether a chunk was decoded, whatever the task is now: a profile's speech outlasts this run."""
        return any(key in self.untranscribed for key in keys)
