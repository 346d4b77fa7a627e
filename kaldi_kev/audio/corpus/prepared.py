"""A corpus made ready for a model: transcripts looked up, and features computed and waiting on disk."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_kev.adapt.labelling import chunks
from kaldi_kev.adapt.repeats import RawSpeech
from kaldi_kev.audio.corpus.formats.audio import Audio, fitted_end
from kaldi_kev.audio.corpus.formats.cuts import Supervised
from kaldi_kev.audio.corpus.long import REMARKS, Stretch, is_long
from kaldi_kev.audio.corpus.marks import Transcript, transcript_of
from kaldi_kev.audio.corpus.options import AUTO
from kaldi_kev.audio.corpus.segments import Corpus, Recording, Segment, Stored
from kaldi_kev.audio.corpus.sound import BLOCK, Sound, in_blocks, sound_of
from kaldi_kev.audio.pretrained import PretrainedModel
from kaldi_kev.core.account import Account, counted
from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import BadUtteranceError, KevError, without_remedy
from kaldi_kev.core.options import ignoring
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.kaldi.features import is_usable, read_features
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import Locations, read_dict

_STORED = "{} has stored features, and they are used"
_HELD = 1 << 22  # bytes of features in memory
_BATCH = 20  # segments whose features one task computes
_OVERLAP = "Utterances that overlap an earlier one of their speaker, so that a TextGrid may not have room for all words"
_FAKE_CMVN = "Speakers whose cmvn.scp asks for no normalisation in some dimensions, and who get none there"


class _Heard(NamedTuple):
    """A segment's sound, and what was learnt of its recording."""

    sound: Sound
    seconds: float
    channels: int  # 0 for stored features


@dataclass
class PreparedUtterance:
    """A segment, with what has been found out about it."""

    segment: Segment
    transcript: Transcript | None = None
    left_out: str = ""  # the cause, if it cannot be used
    frames: int = 0
    shelved: str = ""  # its sound's name on the corpus's shelf


class PreparedCorpus:
    """A corpus with its transcripts looked up, and its features computed for `model`.

    Utterances are known by their index. A long one is replaced by the stretches that the model finds in it.
    """

    def __init__(self, corpus: Corpus, model: PretrainedModel, account: Account) -> None:
        options = model.options
        self._model = model
        self._account = account
        self.front_end = model.front_end
        if corpus.has_audio:
            model.check_front_end()
        else:
            if options.mfcc_config and corpus.segments:
                ignoring("--mfcc-config for the features", _STORED.format(corpus.path))
            if corpus.frame_shift:
                self.front_end = model.front_end.with_shift(corpus.frame_shift)
        self.lengths: dict[Recording, float] = {}  # in seconds
        self.raw_dim = 0
        self._sounds: Shelf[Sound] = Shelf(_HELD)
        self._channels = 0  # the most that a recording has

        ordered = sorted(
            corpus.segments, key=lambda one: (encode(one.speaker), one.recording, one.start, encode(one.key))
        )
        self.utterances = list(map(PreparedUtterance, ordered))
        for index, one in enumerate(ordered):
            try:
                if one.text is not None:
                    self.utterances[index].transcript = transcript_of(one, model.lexicon, model.text_reader, account)
            except BadUtteranceError as error:
                self.leave_out(index, error)
        self._read_sounds()
        self._report_overlaps()
        self._cut_long_utterances()

        self.segments = [one.segment for one in self.utterances]
        self.transcripts = {index: one.transcript for index, one in enumerate(self.utterances) if one.transcript}
        self.usable: dict[str, dict[int, int]] = {one.speaker: {} for one in ordered}  # frames, by speaker and index
        self.cmvn: dict[str, Array] = {}  # the statistics of each speaker who has usable speech
        for index, utterance in enumerate(self.utterances):
            if not utterance.left_out:
                name = utterance.segment.speaker
                self.usable[name][index] = utterance.frames
                self.cmvn[name] = self.cmvn.get(name, 0) + self.sound(index).cmvn()
        self.chunks = {name: chunks(frames) for name, frames in self.usable.items() if frames}
        if not self.chunks:
            raise account.nothing_usable(corpus.path)
        if options.channel != AUTO and self._channels < 2:
            why = "every recording has one channel" if corpus.has_audio else _STORED.format(corpus.path)
            ignoring("--channel", why)
        elif options.channel == "tiers" and all(one.channel is None or not one.tier for one in self.segments):
            ignoring("--channel", "no recording with several channels has the tiers of several speakers")
        if corpus.cmvn:
            self._use_stored_cmvn(corpus.cmvn, is_computed=corpus.has_audio)

    def _use_stored_cmvn(self, path: Path, *, is_computed: bool) -> None:
        """Use a data folder's CMVN statistics: all for stored features, and else only the dimensions that are fake."""
        # `compute_cmvn_stats.sh` fakes a dimension with a mean of 0 and a variance of 1, to leave it unnormalised.
        try:
            stored = read_dict(f"scp:{path}", Reader.matrix)
        except KevError:
            if not is_computed:
                raise
            return self._account.remark(str(path), "Tables that cannot be read, so that means come from the audio")
        for name, sums in stored.items():
            own = self.cmvn.get(name)
            if own is None or sums.shape != own.shape or not (np.isfinite(sums).all() and sums[0, -1] >= 1):
                continue
            if not is_computed:
                self.cmvn[name] = sums
                continue
            fake = np.flatnonzero((sums[0, :-1] == 0) & np.isclose(sums[1, :-1], sums[0, -1]))
            if len(fake):
                own[0, fake] = 0
                own[1, fake] = own[0, -1]
                self._account.remark(name, _FAKE_CMVN)

    def leave_out(self, index: int, error: BadUtteranceError) -> None:
        one = self.utterances[index]
        one.left_out = str(error)
        self._account.refuse(one.segment.key, error)

    def _hear(
        self, one: Segment, open_audio: Callable[[Path | str], Audio], stored: Locations[Array], account: Account
    ) -> _Heard:
        """Read a segment's stored features, or compute them from its audio."""
        source = one.source
        front_end = self.front_end
        if isinstance(source, Stored):
            try:
                features = stored.get(one.key, source.location)
            except KevError as error:
                cause = without_remedy(error)
                raise BadUtteranceError("its features cannot be read; compute them again", cause) from None
            if features is None or not is_usable(features):
                raise BadUtteranceError("its features are empty, or hold a NaN or an infinity; compute them again")
        elif not isinstance(source, Supervised):
            return self._file_sound(one, open_audio(source), account)
        elif one.is_stored:
            features = source.features()
        else:
            samples, rate = source.audio()
            channel = self._model.options.channel
            sound = sound_of(samples, rate, one.start, front_end, one.key, account, channel_option=channel)
            return _Heard(sound, source.cut.recording.duration, len(samples))
        lead = front_end.time(0)
        end = one.end or one.start + front_end.time(len(features)) + lead
        raw = vars(RawSpeech.stored(features))
        return _Heard(Sound(**raw, start=one.start, end=end, lead=lead, shift=front_end.shift), end, 0)

    def _file_sound(self, one: Segment, audio: Audio, account: Account) -> _Heard:
        seconds = audio.seconds
        front_end = self.front_end if one.warp is None else self.front_end.warped(one.warp)

        def between(start: float, end: float | None, remarks: Account) -> Sound:
            samples, rate = audio.read(start, end)
            channel = one.channel
            if channel is None and front_end.options.channel < 0 and isinstance(audio.name, str) and len(samples) > 1:
                channel = 0  # as Kaldi reads a data folder
                remarks.remark(
                    one.key, "Utterances with several channels, of which Kaldi's first is used; see --channel"
                )
            return sound_of(
                samples,
                rate,
                start,
                front_end,
                one.key,
                remarks,
                channel=channel,
                channel_option=self._model.options.channel,
                recording_peak=lambda: audio.peak,
            )

        end = one.end or seconds
        if end - one.start > 2 * BLOCK:
            sound = in_blocks(between, one.start, fitted_end(one.start, end, seconds), front_end, account)
        else:
            sound = between(one.start, one.end, account)
        return _Heard(sound, seconds, audio.channels)

    def _read_batch(self, batch: Sequence[int]) -> tuple[dict[int, _Heard | BadUtteranceError], Account]:
        """Read the sounds of some utterances. A worker process may do it, so the remarks are returned with them."""
        results: dict[int, _Heard | BadUtteranceError] = {}
        account = Account()
        open_audio = functools.lru_cache(1)(Audio)  # The last one stays open, since its segments come in a row.
        with contextlib.closing(Locations(read_features)) as stored:
            for index in batch:
                try:
                    results[index] = self._hear(self.utterances[index].segment, open_audio, stored, account)
                except BadUtteranceError as error:
                    # A traceback would keep its recording open.
                    results[index] = BadUtteranceError(str(error), error.detail)
        return results, account

    def _read_sounds(self) -> None:
        usable = [index for index, one in enumerate(self.utterances) if not one.left_out]
        batches = [usable[part] for part in blocks(len(usable), _BATCH)]
        for results, account in self._model.options.on_all_cores("features", self._read_batch, batches):
            self._account.add(account)
            for index, result in results.items():
                if isinstance(result, BadUtteranceError):
                    self.leave_out(index, result)
                    continue
                one = self.utterances[index]
                one.frames, self.raw_dim = result.sound.static.shape
                self._model.folder.check_dimension(self.raw_dim, one.segment.key)
                one.shelved = str(index)
                self._sounds[one.shelved] = result.sound
                self._channels = max(self._channels, result.channels)
                recording = one.segment.recording
                self.lengths[recording] = max(result.seconds, self.lengths.get(recording, 0))

    def _report_overlaps(self) -> None:
        reached: dict[object, float] = defaultdict(float)  # by recording and tier
        for one in (one.segment for one in self.utterances if not one.left_out):
            tier = one.recording, one.tier_name
            if one.start < reached[tier] - self.front_end.shift:
                self._account.remark(one.key, _OVERLAP)
            reached[tier] = max(reached[tier], one.end or self.lengths[one.recording])

    def _cut_long_utterances(self) -> None:
        """Put each long utterance's stretches in its place."""

        def stretches_of(index: int) -> list[Stretch] | BadUtteranceError:
            try:
                return self._model.cut(self.sound(index), self.utterances[index].transcript)
            except BadUtteranceError as error:
                return error

        long = [index for index, one in enumerate(self.utterances) if is_long(one.frames, one.transcript)]
        results = self._model.options.on_all_cores("cutting", stretches_of, long)
        parts = [[one] for one in self.utterances]
        for index, result in zip(long, results, strict=True):
            if isinstance(result, BadUtteranceError):
                self.leave_out(index, result)
            elif len(result) > 1:
                whole = self.utterances[index]
                sound = self._sounds.pop(whole.shelved)
                parts[index] = [self._part(whole, stretch, stretch.of(sound)) for stretch in result]
        self.utterances = list(itertools.chain.from_iterable(parts))

    def _part(self, whole: PreparedUtterance, stretch: Stretch, sound: Sound) -> PreparedUtterance:
        """Make an utterance of a stretch, which has this `sound`. Any marks in the `whole` were too few to be used."""
        words = whole.transcript.words[stretch.words] if whole.transcript else []
        start = round(sound.start, 6)
        end = round(max(sound.end, sound.start + sound.shift), 6)
        key = f"{whole.segment.key} ({start:.2f} to {end:.2f} s)"
        text = " ".join(words) if whole.transcript else None
        segment = replace(whole.segment, key=key, text=text, start=start, end=end, words=(), phones=())
        if stretch.doubt:
            self._account.remark(f"{key}: {counted(len(words), 'word')}" if words else key, REMARKS[stretch.doubt])
            return PreparedUtterance(segment, left_out=stretch.reason(words))
        name = f"{whole.shelved} {stretch}"
        self._sounds[name] = sound
        return PreparedUtterance(
            segment, whole.transcript and Transcript(words), frames=len(sound.static), shelved=name
        )

    def sound(self, index: int) -> Sound:
        return self._sounds[self.utterances[index].shelved]

    def content(self, index: int) -> bytes:
        """Serialise all that a segment's alignment depends on, to take a checksum of."""
        one = self.segments[index]
        said = ascii([one.key, one.speaker, one.recording, self.transcripts.get(index), self.front_end]).encode()
        if self.utterances[index].left_out:
            return said
        sound = self.sound(index)
        arrays = (sound.static, sound.is_real, np.array([sound.start, sound.end]), self.cmvn[one.speaker])
        return said + b"".join(array.tobytes() for array in arrays)
