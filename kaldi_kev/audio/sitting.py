"""A sitting: some speech of one speaker, which is labelled and learnt from on top of what their profile has."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kaldi_kev.adapt import cohort
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.profile import UNTRANSCRIBED, Profile, Receipt, checksum
from kaldi_kev.adapt.speaker import AdaptingSpeaker, Mapper
from kaldi_kev.adapt.speaker_model import Scorer
from kaldi_kev.adapt.speaker_stats import SpeakerStats, combined, pieces
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.audio.aligner.transcribed import (
    Aligned,
    BestPath,
    PieceResult,
    Transcribed,
    align_piece,
    learnable_frames,
)
from kaldi_kev.audio.corpus.marks import Transcript
from kaldi_kev.audio.corpus.sound import Sound
from kaldi_kev.audio.pretrained import PretrainedModel
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.memo import cached_property

_KEPT = 100  # utterances whose graphs wait for the next pass


class SpokenUtterance(NamedTuple):
    """A sound, with its transcript if it has one."""

    sound: Sound
    transcript: Transcript | None

    @property
    def said(self) -> int:
        """The checksum by which a profile knows the transcript, and any times that the user marked."""
        if (transcript := self.transcript) is None:
            return UNTRANSCRIBED
        marks = [*transcript.word_spans, *transcript.phones]
        return checksum(" ".join([*transcript.words, *map(ascii, marks)]).encode(errors="surrogateescape"))

    def keep_in(self, profile: Profile, ids: Array, learnt: Array) -> None:
        """Give a profile that has received it the pdfs of its frames that are `learnt` from."""
        frames = np.flatnonzero(learnt)
        profile.keep(self.sound, frames, profile.system.si_model.transitions.pdf_of[ids[frames]], np.ones(len(frames)))


class Sitting:
    """The utterances `keys` of one speaker, which `fetch` gives one at a time. `run` adapts to them.

    Those that the profile already has are passed over, and listed in `known`. `kind` is that of the features.
    If the corpus has CMVN statistics of its
    own for them all, give those as `cmvn`. Unless `grows`, the profile is only a stand-in, and keeps nothing.
    `more` is other speech of the speaker's, which needs no labelling.
    """

    def __init__(
        self,
        model: PretrainedModel,
        profile: Profile,
        keys: Sequence[int],
        fetch: Callable[[int], SpokenUtterance],
        kind: Mapping[str, Any],
        cmvn: Array | None = None,
        *,
        more: Sequence[SpeakerStats] = (),
        grows: bool = True,
    ) -> None:
        self._model, self.profile, self._given, self._grows = model, profile, fetch, grows
        self.receipt = Receipt[int]({}, [])
        if grows:
            offered = ((key, one.sound, one.said) for key, one in zip(keys, map(fetch, keys), strict=True))
            self.receipt = profile.receive(offered, kind, cmvn)
        elif cmvn is not None:
            profile.cmvn = profile.cmvn + cmvn
        self.known = [key for key in keys if grows and key not in self.receipt.frames]
        self._frames: dict[bool, dict[int, int]] = {True: {}, False: {}}  # by whether they are transcribed
        for key in self.receipt.frames if grows else keys:
            sound, transcript = fetch(key)
            self._frames[transcript is not None][key] = len(sound.static)
        self.speaker: AdaptingSpeaker = profile.listener(more=more)

    def _fetch(self, key: int) -> SpokenUtterance:
        """Fetch an utterance, in which only the frames that are new to the profile count as real."""
        sound, transcript = self._given(key)
        is_new = self.receipt.frames.get(key, sound.is_real)
        return SpokenUtterance(dataclasses.replace(sound, is_real=is_new), transcript)

    def transcribed(self, key: int) -> Transcribed:
        """Make an utterance ready to be aligned, within the user's marks."""
        sound, transcript = self._fetch(key)
        assert transcript is not None
        return self._model.transcribed(sound, transcript, self.profile.cmvn)

    @cached_property
    def _first_scorer(self) -> Scorer:
        """What decodes in the first pass: the profile's model, if it has any speech."""
        has_speech = self.profile.recent or self.profile.folded
        return self.profile.speaker().model_scorer() if has_speech else self.speaker.scorer

    def _decode_piece(self, piece: Sequence[int]) -> tuple[LabelledSpeech, PieceResult[int]]:
        speaker, graph, results = self.speaker, self._model.decoding_graph, dict[int, Aligned | BadUtteranceError]()
        assert graph is not None
        scorer = speaker.model_scorer() if speaker.round else self._first_scorer
        labelled = LabelledSpeech(speaker.system.si_model, speaker.name, is_unsupervised=True)
        for key in piece:
            sound = self._fetch(key).sound
            features = speaker.system.pipeline.apply(sound.static, self.profile.cmvn)
            try:
                ids = graph.label(scorer, features, speaker.round)
                labelled.add(features[sound.is_real], ids[sound.is_real])
                results[key] = Aligned(BestPath(ids, np.zeros(0, int)), Fit(0.0))
            except BadUtteranceError as error:
                results[key] = error
        return labelled, results

    def _keep(self, results: PieceResult[int]) -> None:
        transitions = self.speaker.system.si_model.transitions
        for key, result in results.items():
            one, ids, learnt = self._fetch(key), np.zeros(0, int), np.zeros(0, bool)
            if isinstance(result, Aligned) and self.speaker.trusts(result.fit):
                unmodelled = self._model.unmodelled(one.transcript) if one.transcript else ()
                ids, learnt = result.path.ids, learnable_frames(result.path, transitions, one.sound.is_real, unmodelled)
            one.keep_in(self.profile, ids, learnt)

    def sample(self, speakers: int) -> SpeakerStats:
        """Label in one pass, and accumulate, the share that a cohort of so many `speakers` learns from."""
        told, untold = self._frames[True], self._frames[False]
        keys, parts = list(cohort.sample((told | untold).items(), speakers)), []
        if piece := [key for key in keys if key in told]:
            labelled = align_piece(self.speaker, self.transcribed, self._model.lexicon.phones.pause, piece)[0]
            parts.append(cohort.sums_of(labelled))
        if piece := [key for key in keys if key in untold]:
            parts.append(cohort.sums_of(self._decode_piece(piece)[0]))
        return combined(parts, self.speaker.system.acoustics)

    def run(self, mapper: Mapper = map) -> PieceResult[int]:
        """Adapt, add the speech to the profile, and return each utterance's last labels or why it has none."""
        told = self._frames[True]
        prepare = functools.lru_cache(_KEPT if len(told) <= _KEPT else 0)(self.transcribed)

        def label(piece: Sequence[int], earlier: PieceResult[int] | None) -> tuple[LabelledSpeech, PieceResult[int]]:
            if piece[0] not in told:
                return self._decode_piece(piece)
            return align_piece(self.speaker, prepare, self._model.lexicon.phones.pause, piece, earlier)

        every = [piece for frames in self._frames.values() for piece in pieces(frames, frames) if piece]
        if not (every or self._grows):
            self.speaker.round = self.speaker.system.settings.rounds
        results = self.speaker.run(every, label, mapper)
        prepare.cache_clear()
        for own in results if self._grows else ():
            self._keep(own)
        return {key: result for own in results for key, result in own.items()}
