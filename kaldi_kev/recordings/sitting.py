"""A sitting: some speech of one speaker, which is labelled and learnt from on top of what their profile has."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_kev.adapt import cohort
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.profile import UNTRANSCRIBED, KeptUtterance, Profile, checksum
from kaldi_kev.adapt.speaker import AdaptingSpeaker, Mapper
from kaldi_kev.adapt.speaker_model import Scorer
from kaldi_kev.adapt.speaker_stats import SpeakerStats, combined, pieces
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.aligner.forced_alignment import BestPath
from kaldi_kev.aligner.transcribed import Aligned, PieceResult, Transcribed, align_piece, learnable_frames
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.corpus.marks import Transcript
from kaldi_kev.corpus.sound import Sound
from kaldi_kev.recordings.pretrained import PretrainedModel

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

    def kept(self, ids: Array, learnt: Array, pdf_of: Array) -> KeptUtterance:
        """Make what a profile keeps of it: its features, and the pdfs of the frames that are `learnt` from."""
        frames = np.flatnonzero(learnt)
        labels = frames, pdf_of[ids[frames]], np.ones(len(frames))
        return KeptUtterance.of(self.sound.checksum, self.said, self.sound.static, *labels)


class Sitting:
    """The utterances `keys` of one speaker, which `fetch` gives one at a time. `run` adapts to them.

    Those that the profile already has are passed over, and listed in `known`. If the corpus has CMVN statistics of its
    own for them all, give those as `cmvn`. Unless `grows`, the profile is only a stand-in, and keeps nothing.
    `more` is other speech of the speaker's, which needs no labelling.
    """

    def __init__(
        self,
        model: PretrainedModel,
        profile: Profile,
        keys: Sequence[int],
        fetch: Callable[[int], SpokenUtterance],
        cmvn: Array | None = None,
        *,
        more: Sequence[SpeakerStats] = (),
        grows: bool = True,
    ) -> None:
        self._model, self.profile, self._fetch, self._grows = model, profile, fetch, grows
        self.known: list[int] = []
        self._frames: dict[bool, dict[int, int]] = {True: {}, False: {}}  # by whether they are transcribed
        before, count, taken = profile.cmvn, len(profile.sounds), set[int]()
        for key in keys:
            sound, transcript = one = fetch(key)
            if grows and (sound.checksum in taken or not profile.wants(sound.checksum, one.said)):
                self.known.append(key)
                continue
            self._frames[transcript is not None][key] = len(sound.static)
            if grows:
                taken.add(sound.checksum)
                profile.receive(sound.checksum, sound.cmvn())
        if cmvn is not None and not (grows and len(profile.sounds) < count + len(keys)):
            profile.cmvn = before + cmvn
        self.speaker: AdaptingSpeaker = profile.listener(more=more)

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

    def _kept(self, results: PieceResult[int]) -> Iterable[KeptUtterance]:
        transitions = self.speaker.system.si_model.transitions
        for key, result in results.items():
            one, ids, learnt = self._fetch(key), np.zeros(0, int), np.zeros(0, bool)
            if isinstance(result, Aligned) and self.speaker.trusts(result.fit):
                unmodelled = self._model.unmodelled(one.transcript) if one.transcript else ()
                ids, learnt = result.path.ids, learnable_frames(result.path, transitions, one.sound.is_real, unmodelled)
            yield one.kept(ids, learnt, transitions.pdf_of)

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
            self.profile.keep(self._kept(own))
        return {key: result for own in results for key, result in own.items()}
