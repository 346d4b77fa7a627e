"""A speaker's profile: what has been learnt of them, in a form that is small and can grow.

Recent speech is kept as raw features with their labels. That is the smallest form for a few minutes, and it can be
normalised again when more speech changes the speaker's mean. Beyond that, speech is folded into statistics, whose size
is bounded by the model's. `files/profiles.py` stores a profile.
"""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_kev.adapt import cohort
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_stats import SpeakerStats, combined, pieces
from kaldi_kev.adapt.start import Start
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.stats import Speech, Stats
from kaldi_kev.methods.base import FAINT
from kaldi_kev.methods.fmllr import FmllrStats

UNTRANSCRIBED = 0  # in place of the checksum of a transcript


def checksum(content: bytes) -> int:
    """Make the number by which a profile knows a sound or a transcript again. It is never `UNTRANSCRIBED`."""
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), "little") >> 1 | 1


@dataclass(frozen=True)
class KeptUtterance:
    """An utterance as a profile keeps it. One that nothing may be learnt from has no labels, but counts for CMVN."""

    sound: int  # this and the next are checksums
    transcript: int
    speech: Speech  # with the raw features

    @classmethod
    def of(
        cls, sound: int, transcript: int, static: Array, frames: Array, pdfs: Array, weights: Array
    ) -> KeptUtterance:
        """Keep raw features, whose `frames` belong to `pdfs` by these `weights`."""
        labels = frames.astype(np.int32), pdfs.astype(np.int32), weights.astype(np.float32)
        return cls(sound, transcript, Speech(static.astype(np.float32), *labels))


@dataclass(frozen=True)
class RoundedStats:
    """Statistics at half their size: for each Gaussian, its count and where its frames lie on average."""

    index: Array
    counts: Array
    offsets: Array  # float16, from the Gaussian's mean, in standard deviations

    @classmethod
    def of(cls, stats: Stats, inv_vars: Array) -> RoundedStats:
        offsets = stats.sums / stats.counts[:, None] * np.sqrt(inv_vars[stats.index])
        return cls(stats.index.astype(np.int32), stats.counts, np.clip(offsets, -6e4, 6e4).astype(np.float16))

    def restored(self, inv_vars: Array) -> Stats:
        sums = self.offsets.astype(np.float32) / np.sqrt(inv_vars[self.index]) * self.counts[:, None]
        return Stats(self.index.astype(np.int64), self.counts, sums)


@dataclass(frozen=True)
class FoldedSpeech:
    """Speech of which only the statistics are left."""

    cmvn: Array  # what its features were normalised by
    means: RoundedStats
    fmllr: RoundedStats | None
    quadratics: Array  # (D, (D + 1)(D + 2) / 2): the upper triangles of those of `FmllrStats`
    is_unsupervised: bool

    @classmethod
    def of(cls, stats: SpeakerStats, cmvn: Array, system: AdaptableSystem) -> FoldedSpeech:
        means = RoundedStats.of(stats.means.where(stats.means.counts > FAINT), system.si_model.gmm.inv_vars)
        if stats.fmllr is None:
            return cls(cmvn, means, None, np.zeros((0, 0), np.float32), stats.is_unsupervised)
        gmm = system.fmllr_model.gmm
        fmllr = RoundedStats.of(stats.fmllr.about(gmm, system.identity), gmm.inv_vars)
        rows, columns = np.triu_indices(gmm.dim + 1)
        return cls(cmvn, means, fmllr, stats.fmllr.quadratics[:, rows, columns], stats.is_unsupervised)

    def stats(self, cmvn: Array, system: AdaptableSystem) -> SpeakerStats:
        """Give the statistics as they would be had the features been normalised by `cmvn`."""
        si_gmm, gmm, fmllr = system.si_model.gmm, system.fmllr_model.gmm, None
        change = system.pipeline.renormalisation(self.cmvn, cmvn, gmm.dim)
        if self.fmllr:
            quadratics = np.empty((gmm.dim, gmm.dim + 1, gmm.dim + 1), np.float32)
            rows, columns = np.triu_indices(gmm.dim + 1)
            quadratics[:, rows, columns] = quadratics[:, columns, rows] = self.quadratics
            fmllr = FmllrStats(self.fmllr.restored(gmm.inv_vars).uncentred(gmm), quadratics).transformed(change)
        plain = FmllrStats(self.means.restored(si_gmm.inv_vars).uncentred(si_gmm), np.zeros(0))
        return SpeakerStats(plain.about(si_gmm, change), fmllr, is_unsupervised=self.is_unsupervised)


class Profile:
    """All that is kept of one speaker, for one system.

    To add a sitting's speech: leave out what the profile does not `want`, `receive` the rest, label that with
    `listener` under the new `cmvn`, and `keep` it.
    """

    def __init__(self, system: AdaptableSystem, name: str) -> None:
        self.system, self.name = system, name
        self.cmvn = np.zeros((2, 1))  # of all the speech, as `compute-cmvn-stats` has them; with no width until then
        self.sounds: dict[int, None] = {}  # the checksums of all the speech, oldest first
        self.recent: dict[int, KeptUtterance] = {}  # by sound
        self.folded: FoldedSpeech | None = None
        self.start: Start | None = None  # from the cohort of the speakers around it, and so never stored

    @property
    def recent_frames(self) -> int:
        """The number of frames whose features are kept."""
        return sum(len(one.speech.features) for one in self.recent.values())

    def wants(self, sound: int, transcript: int) -> bool:
        """Tell whether an utterance is new, or is still kept and now comes with another transcript."""
        kept = self.recent.get(sound)
        return sound not in self.sounds or (kept is not None and transcript not in (UNTRANSCRIBED, kept.transcript))

    def receive(self, sound: int, cmvn: Array) -> None:
        """Count a new utterance for the speaker's mean, or drop the labels of one that is to be labelled again."""
        if self.recent.pop(sound, None) is None and sound not in self.sounds:
            self.sounds[sound], self.cmvn = None, self.cmvn + cmvn

    def keep(self, utterances: Iterable[KeptUtterance]) -> None:
        """Add the labelled utterances that were received."""
        self.recent |= {one.sound: one for one in utterances}

    def _normalised(self, one: KeptUtterance) -> Speech:
        raw, features = one.speech, self.system.pipeline.apply(one.speech.features, self.cmvn)
        return Speech(features, raw.frames, raw.pdfs.astype(np.int64), raw.weights)

    def _parts(self) -> Iterator[SpeakerStats]:
        """Accumulate the speech under the present normalisation, in the pieces that any other run would take."""
        system = self.system
        speaker = AdaptingSpeaker(system, self.name, system.settings.last_pass, start=self.start)
        if self.folded:
            yield self.folded.stats(self.cmvn, system)
        for is_unsupervised in (False, True):
            kind = [one for one in self.recent.values() if (one.transcript == UNTRANSCRIBED) == is_unsupervised]
            frames = {index: len(one.speech.features) for index, one in enumerate(kind)}
            for piece in pieces(frames, frames):
                labelled = LabelledSpeech(system.si_model, self.name, is_unsupervised=is_unsupervised)
                labelled.utterances += [self._normalised(kind[at]) for at in piece if len(kind[at].speech.pdfs)]
                yield speaker.accumulate(labelled)

    def sample(self, speakers: int) -> SpeakerStats:
        """Accumulate the share that a cohort of so many `speakers` learns from: recent speech, or else the rest."""
        system = self.system
        usable = ((one, len(one.speech.features)) for one in self.recent.values() if len(one.speech.pdfs))
        parts = []
        for one in cohort.sample(usable, speakers):
            piece = LabelledSpeech(system.si_model, self.name, is_unsupervised=one.transcript == UNTRANSCRIBED)
            piece.utterances.append(self._normalised(one))
            parts.append(cohort.sums_of(piece))
        if self.folded and not parts:
            return dataclasses.replace(self.folded.stats(self.cmvn, system), fmllr=None)
        return combined(parts, system.acoustics)

    def listener(
        self, round: int = 0, account: Account | None = None, more: Sequence[SpeakerStats] = ()
    ) -> AdaptingSpeaker:
        """Make a speaker to be adapted on new speech, who in every round learns from the profile and `more` too."""
        return AdaptingSpeaker(self.system, self.name, round, account, [*self._parts(), *more], self.start)

    def speaker(self, account: Account | None = None, more: Sequence[SpeakerStats] = ()) -> AdaptingSpeaker:
        """Adapt to the profile, and to any `more` statistics."""
        speaker = self.listener(self.system.settings.last_pass, account, more)
        speaker.learn([])
        return speaker

    def fold(self, *more: SpeakerStats) -> None:
        """Turn the recent speech into statistics, and add `more` to them."""
        stats = combined([*self._parts(), *more], self.system.acoustics)
        self.folded, self.recent = FoldedSpeech.of(stats, self.cmvn, self.system), {}
