"""A speaker's profile: what has been learnt of them, in a form that is small and can grow.

Recent speech is kept as raw features with their labels. That is the smallest form for a few minutes, and it can be
normalised again when more speech changes the speaker's mean. Beyond that, speech is folded into statistics, whose size
is bounded by the model's. `files/profiles.py` stores a profile.
"""

from __future__ import annotations

import copy
import dataclasses
import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from kaldi_kev.adapt import cohort
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.repeats import MOST_ROWS, Heard, newest, overlaps, sketch_of
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_stats import SpeakerStats, combined, pieces
from kaldi_kev.adapt.start import Start
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import flag
from kaldi_kev.core.stats import Speech, Stats
from kaldi_kev.kaldi.folders.pipeline import cmvn_statistics
from kaldi_kev.methods.base import FAINT
from kaldi_kev.methods.fmllr import FmllrStats

K = TypeVar("K")

UNTRANSCRIBED = 0  # in place of the checksum of a transcript
NO_FILE = "none"  # in place of the checksum of a profile's file
KNOWN = "Utterances that their speaker's profile has already, and which count once"
BLIND = (
    "Speakers whose profile knows some speech only by its checksum, so that it would count twice if it came again "
    "cut otherwise, or as features in place of audio"
)
_TOO_LATE = "Speakers with a new transcript for speech that has become statistics, and so keeps its old labels"
_UNKNOWN_KIND = "Speakers whose old or new features have unknown MFCC options, so that these cannot be compared"
_LEAST_FRAMES = 30  # Less is only the edge of a cut.


def checksum(content: bytes) -> int:
    """Make the number by which a profile knows a sound or a transcript again. It is never `UNTRANSCRIBED`."""
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), "little") >> 1 | 1


@dataclass(frozen=True)
class RawSpeech:
    """An utterance's raw features, with the numbers by which a profile knows it again."""

    static: Array
    is_real: Array  # for each frame, whether it may be learnt from; digital silence may not
    checksum: int  # of its samples, or of its stored features
    source: int  # the checksum of the sound that it was cut from, or its own
    first: int  # its first frame in that sound

    @classmethod
    def stored(cls, static: Array) -> RawSpeech:
        """Describe features that come without their audio."""
        number = checksum(static.astype(np.float32).tobytes())
        return cls(static, np.ones(len(static), bool), number, number, 0)

    def cmvn(self) -> Array:
        """Sum the real frames, as `compute-cmvn-stats` does."""
        return cmvn_statistics(self.static[self.is_real])


@dataclass(frozen=True)
class Receipt(Generic[K]):
    """What a profile makes of the utterances that it is offered."""

    frames: dict[K, Array]  # for each one that it takes, which frames are to be learnt from; it has the others already
    remarks: list[str]  # on the speaker, as headings for the account


@dataclass
class _Receiving:
    """What has happened so far in one call of `Profile.receive`. Utterances go by their checksums."""

    settled: set[int] = dataclasses.field(default_factory=set)  # those that were added or confirmed, and so stay
    outdated: set[int] = dataclasses.field(default_factory=set)  # those that have lost labels to a newer one
    remarks: set[str] = dataclasses.field(default_factory=set)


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

    It grows in one way: `receive` says which frames of some utterances are new to it, the caller labels those with
    `listener` under the new `cmvn`, and `keep` takes the labels.
    """

    def __init__(self, system: AdaptableSystem, name: str) -> None:
        self.system, self.name = system, name
        self.cmvn = np.zeros((2, 1))  # of all the speech, as `compute-cmvn-stats` has them; with no width until then
        self.feature_kind: Mapping[str, Any] = {}  # as `MfccOptions.kind` gives it; empty if unknown
        self.heard: dict[int, Heard] = {}  # all the speech by its checksum, oldest first
        self.recent: dict[int, Speech] = {}  # the raw features and the labels, if any, of some of that
        self.folded: FoldedSpeech | None = None
        self.start: Start | None = None  # from the cohort of the speakers around it, and so never stored
        self.loaded = NO_FILE  # the checksum of the file that it was read from

    def copy(self) -> Profile:
        """Make a profile that can grow while this one stays as it is."""
        twin = copy.copy(self)
        twin.heard, twin.recent = dict(self.heard), dict(self.recent)
        return twin

    @property
    def frames(self) -> float:
        """The number of frames of all the recordings."""
        return float(self.cmvn[0, -1])

    @property
    def recent_frames(self) -> int:
        """The number of frames whose features are kept."""
        return sum(len(one.features) for one in self.recent.values())

    def require_kind(self, kind: Mapping[str, Any], source: object) -> None:
        """Refuse features of another `kind` than those of the profile, which is `source`."""
        for name, own in self.feature_kind.items():
            if kind.get(name, own) != own:
                had, has = (f"{flag(name)}={str(value).lower()}" for value in (own, kind[name]))
                raise KevError(
                    f"{source}: its features were made with {had}, and these have {has}; "
                    "use the MFCC options that the speaker was enrolled with, or enrol them again"
                )

    def _is_improved(self, old: Heard, transcript: int) -> bool:
        """Tell whether speech that comes again with this transcript would get better labels than it has."""
        if old.is_learnt:
            return transcript not in (UNTRANSCRIBED, old.transcript)
        return transcript != old.transcript or self.system.settings.keeps_suspects

    def _has_speech(self, sound: int) -> bool:
        old = self.recent.get(sound)
        return old is not None and old.weights[~self.system.acoustics.silent[old.pdfs]].sum() >= _LEAST_FRAMES

    def _receive_one(self, speech: RawSpeech, transcript: int, so_far: _Receiving) -> Array | None:
        """Enter one utterance, and return its frames to learn from; None if the profile has them all already."""
        new = Heard(speech.source, speech.first, len(speech.static), transcript, sketch=sketch_of(speech.static))
        found = overlaps(self.heard, new, speech.static) | dict.fromkeys({speech.checksum} & self.heard.keys(), 0)
        is_new, is_free, outdated = speech.is_real.copy(), speech.is_real.copy(), {}
        for sound, offset in found.items():
            old = self.heard[sound]
            shared = slice(max(offset, 0), offset + old.frames if old.frames else None)
            is_new[shared] = False
            if sound in so_far.settled or not self._is_improved(old, transcript):
                so_far.settled.add(sound)
            elif sound in self.recent or not old.is_learnt:
                outdated[sound] = offset
                continue
            elif old.frames:
                so_far.remarks.add(_TOO_LATE)
            is_free[shared] = False
        if len(outdated) < len(found) and is_free.sum() < _LEAST_FRAMES:
            return None
        for sound, offset in outdated.items():
            so_far.outdated.add(sound)
            if labels := self.recent.get(sound):
                self.recent[sound] = labels.where(~np.isin(labels.frames + offset, np.flatnonzero(is_free)))
        self.heard[speech.checksum], self.cmvn = new, self.cmvn + cmvn_statistics(speech.static[is_new])
        so_far.settled.add(speech.checksum)
        return is_free

    def receive(
        self, utterances: Iterable[tuple[K, RawSpeech, int]], kind: Mapping[str, Any], cmvn: Array | None = None
    ) -> Receipt[K]:
        """Enter utterances, each with a key and the checksum of its transcript, so that no frame counts twice.

        Frames that the profile has already are passed over, unless they now get better labels and the old ones can
        still be taken out. `kind` is that of the features. If their corpus has CMVN statistics for them, give `cmvn`.
        """
        self.require_kind(kind, f"the profile of {self.name}")
        before, frames, so_far, offered = self.cmvn, {}, _Receiving(), 0
        is_blind = sum(old.frames > 0 for old in newest(self.heard, MOST_ROWS).values()) < len(self.heard)
        for key, speech, transcript in utterances:
            offered += speech.is_real.sum()
            if (learnt := self._receive_one(speech, transcript, so_far)) is not None:
                frames[key] = learnt
        for sound in so_far.outdated - so_far.settled:
            if not self._has_speech(sound):
                self.recent.pop(sound, None)
                del self.heard[sound]
        added = self.frames - before[0, -1]
        if cmvn is not None and added == offered:
            self.cmvn = before + cmvn
        if added and is_blind:
            so_far.remarks.add(BLIND)
        if added and before[0, -1] and bool(kind) != bool(self.feature_kind):
            so_far.remarks.add(_UNKNOWN_KIND)
        self.feature_kind = self.feature_kind or (kind if frames else {})
        return Receipt(frames, sorted(so_far.remarks))

    def keep(self, speech: RawSpeech, frames: Array, pdfs: Array, weights: Array) -> None:
        """Take the labels of an utterance that was received: its `frames` belong to `pdfs` by these `weights`.

        One that nothing may be learnt from has no labels, but counts for CMVN.
        """
        labels = frames.astype(np.int32), pdfs.astype(np.int32), weights.astype(np.float32)
        self.recent[speech.checksum] = Speech(speech.static.astype(np.float32), *labels)
        self.heard[speech.checksum] = dataclasses.replace(self.heard[speech.checksum], is_learnt=len(frames) > 0)

    def _is_decoded(self, sound: int) -> bool:
        return self.heard[sound].transcript == UNTRANSCRIBED

    def _normalised(self, raw: Speech) -> Speech:
        features = self.system.pipeline.apply(raw.features, self.cmvn)
        return Speech(features, raw.frames, raw.pdfs.astype(np.int64), raw.weights)

    def _parts(self) -> Iterator[SpeakerStats]:
        """Accumulate the speech under the present normalisation, in the pieces that any other run would take."""
        system = self.system
        speaker = AdaptingSpeaker(system, self.name, system.settings.last_pass, start=self.start)
        if self.folded:
            yield self.folded.stats(self.cmvn, system)
        for is_unsupervised in (False, True):
            kind = [one for sound, one in self.recent.items() if self._is_decoded(sound) == is_unsupervised]
            frames = {index: len(one.features) for index, one in enumerate(kind)}
            for piece in pieces(frames, frames):
                labelled = LabelledSpeech(system.si_model, self.name, is_unsupervised=is_unsupervised)
                labelled.utterances += [self._normalised(kind[at]) for at in piece if len(kind[at].pdfs)]
                yield speaker.accumulate(labelled)

    def sample(self, speakers: int) -> SpeakerStats:
        """Accumulate the share that a cohort of so many `speakers` learns from: recent speech, or else the rest."""
        system = self.system
        usable = ((sound, len(one.features)) for sound, one in self.recent.items() if len(one.pdfs))
        parts = []
        for sound in cohort.sample(usable, speakers):
            piece = LabelledSpeech(system.si_model, self.name, is_unsupervised=self._is_decoded(sound))
            piece.utterances.append(self._normalised(self.recent[sound]))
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
