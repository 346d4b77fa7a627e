"""A speaker's profile: what has been learnt of them, in a form that is small and can grow.

Recent speech is kept as raw features with their labels. That is the smallest form for a few minutes, and it can be
normalised again when more speech changes the speaker's mean. Beyond that, speech is folded into statistics, whose size
is bounded by the model's. `files/profiles.py` stores a profile.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from kaldi_kev.adapt.labelling import KnownLabels, Labelled, Labeller, Outcomes
from kaldi_kev.adapt.repeats import MOST_ROWS, UNTRANSCRIBED, Heard, RawSpeech, newest, overlaps, sketch_of
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_stats import SpeakerStats, Start
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import spelt
from kaldi_kev.core.stats import Speech, Stats
from kaldi_kev.kaldi.folders.pipeline import cmvn_statistics
from kaldi_kev.methods.base import FAINT
from kaldi_kev.methods.fmllr import FmllrStats, mirrored

K = TypeVar("K")

NO_FILE = "none"  # in place of the checksum of a profile's file
KNOWN = "Utterances that their speaker's profile has already, and which count once"
BLIND = (
    "Speakers whose profile knows some speech only by its checksum, so that it would count twice if it came again "
    "cut otherwise, or as features in place of audio"
)
_TOO_LATE = "Speakers with a new transcript for speech that has become statistics, and so keeps its old labels"
_UNKNOWN_KIND = "Speakers whose old or new features have unknown MFCC options, so that these cannot be compared"
_LEAST_FRAMES = 30  # Less is only the edge of a cut.


@dataclass
class _Receiving:
    """What has happened so far in one call of `Profile.receive`. Utterances go by their checksums."""

    settled: set[int] = field(default_factory=set)  # those that were added or confirmed, and so stay
    outdated: set[int] = field(default_factory=set)  # those that have lost labels to a newer one
    remarks: set[str] = field(default_factory=set)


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
    is_unsupervised: bool
    fmllr: RoundedStats | None = None
    quadratics: Any = None  # with `fmllr`, the upper triangles of those of `FmllrStats`: (D, (D + 1)(D + 2) / 2)

    @classmethod
    def of(cls, stats: SpeakerStats, cmvn: Array, system: AdaptableSystem) -> FoldedSpeech:
        means = RoundedStats.of(stats.means.where(stats.means.counts > FAINT), system.si_model.gmm.inv_vars)
        if stats.fmllr is None:
            return cls(cmvn, means, stats.is_unsupervised)
        gmm = system.fmllr_model.gmm
        fmllr = RoundedStats.of(stats.fmllr.about(gmm, system.identity), gmm.inv_vars)
        rows, columns = np.triu_indices(gmm.dim + 1)
        return cls(cmvn, means, stats.is_unsupervised, fmllr, stats.fmllr.quadratics[:, rows, columns])

    def stats(self, cmvn: Array, system: AdaptableSystem) -> SpeakerStats:
        """Give the statistics as they would be had the features been normalised by `cmvn`."""
        si_gmm, gmm, fmllr = system.si_model.gmm, system.fmllr_model.gmm, None
        change = system.pipeline.renormalisation(self.cmvn, cmvn, gmm.dim)
        if self.fmllr:
            quadratics = mirrored(self.quadratics)
            fmllr = FmllrStats(self.fmllr.restored(gmm.inv_vars).uncentred(gmm), quadratics).transformed(change)
        plain = FmllrStats(self.means.restored(si_gmm.inv_vars).uncentred(si_gmm), np.zeros(0))
        return SpeakerStats(plain.about(si_gmm, change), fmllr, is_unsupervised=self.is_unsupervised)


@dataclass(kw_only=True, eq=False, repr=False)
class ProfileContents:
    """What a profile holds, in memory as in its file."""

    # Of all the speech, as `compute-cmvn-stats` has them; with no width until there is some.
    cmvn: Array = field(default_factory=lambda: np.zeros((2, 1)))
    feature_kind: Mapping[str, Any] = field(default_factory=dict)  # as `MfccOptions.kind` gives it; empty if unknown
    heard: dict[int, Heard] = field(default_factory=dict)  # all the speech by its checksum, oldest first
    recent: dict[int, Speech] = field(default_factory=dict)  # the raw features and the labels, if any, of some of that
    folded: FoldedSpeech | None = None
    loaded: str = NO_FILE  # the checksum of the file that it was read from


@dataclass(eq=False, repr=False)
class Profile(ProfileContents):
    """All that is kept of one speaker, for one system.

    It grows in one way: `receive` says which frames of some utterances are new to it, the caller labels those for
    `listener` under the new `cmvn`, and `keep` takes the labels.
    """

    system: AdaptableSystem
    name: str
    start: Start | None = None  # from the cohort of the speakers around it, and so never stored

    def copy(self) -> Profile:
        """Make a profile that can grow while this one stays as it is."""
        return dataclasses.replace(self, heard=dict(self.heard), recent=dict(self.recent))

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
                raise KevError(
                    f"{source}: its features were made with {spelt(name, own)}, and these have "
                    f"{spelt(name, kind[name])}; "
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
        is_new = speech.is_real.copy()
        is_free = speech.is_real.copy()
        outdated = {}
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
        self.heard[speech.checksum] = new
        self.cmvn = self.cmvn + cmvn_statistics(speech.static[is_new])
        so_far.settled.add(speech.checksum)
        return is_free

    def receive(self, labeller: Labeller[K], kind: Mapping[str, Any], cmvn: Array | None = None) -> list[str]:
        """Enter a labeller's utterances, and leave it with only those frames that would not count twice.

        Frames that the profile has already are passed over, unless they now get better labels and the old ones can
        still be taken out. `kind` is that of the features. If their corpus has CMVN statistics for them, give `cmvn`.
        Returns remarks on the speaker, as headings for the account.
        """
        self.require_kind(kind, f"the profile of {self.name}")
        before = self.cmvn
        frames = {}
        so_far = _Receiving()
        offered = 0
        is_blind = sum(old.frames > 0 for old in newest(self.heard, MOST_ROWS).values()) < len(self.heard)
        for key in labeller.frames:
            speech, transcript = labeller.raw(key)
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
        labeller.frames = {key: labeller.frames[key] for key in frames}
        labeller.new_frames = frames
        return sorted(so_far.remarks)

    def keep(self, labeller: Labeller[K], outcomes: Outcomes[K]) -> None:
        """Take the labels of the utterances that were received. One that has none still counts for CMVN."""
        for key, found in outcomes.items():
            if key not in labeller.frames:
                continue
            raw = labeller.raw(key)[0]
            speech = found.speech if isinstance(found, Labelled) else Speech.aligned(raw.static, np.zeros(0))
            labels = speech.frames.astype(np.int32), speech.pdfs.astype(np.int32), speech.weights.astype(np.float32)
            self.recent[raw.checksum] = Speech(raw.static.astype(np.float32), *labels)
            self.heard[raw.checksum] = dataclasses.replace(self.heard[raw.checksum], is_learnt=len(speech.pdfs) > 0)

    def recent_speech(self) -> KnownLabels[int]:
        """Supply the recent speech under the present normalisation, as any front end supplies its own."""

        def normalised(sound: int) -> Speech:
            raw = self.recent[sound]
            features = self.system.pipeline.apply(raw.features, self.cmvn)
            return Speech(features, raw.frames, raw.pdfs.astype(np.int64), raw.weights)

        decoded = {sound for sound in self.recent if self.heard[sound].transcript == UNTRANSCRIBED}
        return KnownLabels({sound: len(one.features) for sound, one in self.recent.items()}, decoded, normalised)

    def _parts(self) -> Iterator[SpeakerStats]:
        speaker = AdaptingSpeaker(self.system, self.name, self.system.settings.last_pass, start=self.start)
        if self.folded:
            yield self.folded.stats(self.cmvn, self.system)
        yield from self.recent_speech().accumulated(speaker)

    def sample(self, members: int) -> SpeakerStats:
        """Accumulate what a cohort of so many `members` learns from: some recent speech, or else all the rest."""
        sums = self.recent_speech().sample(AdaptingSpeaker(self.system, self.name), members)
        if self.folded and not sums.speech:
            return dataclasses.replace(self.folded.stats(self.cmvn, self.system), fmllr=None)
        return sums

    def listener(
        self, round: int = 0, account: Account | None = None, more: Sequence[SpeakerStats] = ()
    ) -> AdaptingSpeaker:
        """Make a speaker to be adapted on new speech, who in every round learns from the profile and `more` too."""
        return AdaptingSpeaker(self.system, self.name, round, account, [*self._parts(), *more], self.start)

    def speaker(self, account: Account | None = None, more: Sequence[SpeakerStats] = ()) -> AdaptingSpeaker:
        """Adapt to the profile, and to any `more` statistics."""
        return self.listener(self.system.settings.last_pass, account, more).learn([])

    def fold(self, *more: SpeakerStats) -> None:
        """Turn the recent speech into statistics, and add `more` to them."""
        stats = self.system.combined([*self._parts(), *more])
        self.folded = FoldedSpeech.of(stats, self.cmvn, self.system)
        self.recent = {}
