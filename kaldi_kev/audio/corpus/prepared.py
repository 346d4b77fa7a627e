"""A corpus made ready for a model: transcripts looked up, and features computed and waiting on disk."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_kev.adapt.profile import RawSpeech
from kaldi_kev.adapt.speaker_stats import pieces
from kaldi_kev.audio.aligner.lexicon import Lexicon
from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.audio.corpus.formats.audio import Audio, fitted_end
from kaldi_kev.audio.corpus.formats.cuts import Supervised
from kaldi_kev.audio.corpus.long import Stretch, is_long
from kaldi_kev.audio.corpus.marks import Transcript, transcript_of
from kaldi_kev.audio.corpus.options import AUTO, ReadingOptions
from kaldi_kev.audio.corpus.segments import Corpus, Segment, Stored
from kaldi_kev.audio.corpus.sound import BLOCK, Sound, in_blocks, sound_of
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import BadUtteranceError, KevError, without_remedy
from kaldi_kev.core.options import ignoring
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import tracked
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.kaldi.features import is_usable, read_features
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import Locations, read_dict

STORED = "{} has stored features, and they are used"
_HELD = 1 << 22  # bytes of features in memory
_BATCH = 20  # segments whose features one task computes
_OVERLAP = "Utterances that overlap an earlier one of their speaker, so that a TextGrid may not have room for all words"
_FAKE_CMVN = "Speakers whose cmvn.scp asks for no normalisation in some dimensions, and who get none there"


class _Heard(NamedTuple):
    """A segment's sound, and what was learnt of its recording."""

    sound: Sound
    seconds: float
    channels: int  # 0 for stored features


class PreparedCorpus:
    """A corpus with its transcripts looked up, and its features computed for the model in `folder`.

    Segments are known by their index. A long one is replaced by the stretches that `cut` finds in it.
    """

    def __init__(
        self,
        corpus: Corpus,
        lexicon: Lexicon,
        front_end: FrontEnd,
        folder: ExperimentFolder,
        options: ReadingOptions,
        threads: int,
        account: Account,
        cut: Callable[[Sound, Transcript | None], list[Stretch]],
    ) -> None:
        self.path, self._channel, self._account = corpus.path, options.channel, account
        self.tiers: dict[tuple[str, ...], dict[str, None]] = {}  # each recording's, in the corpus's order
        for one in corpus.segments:
            self.tiers.setdefault(one.recording, {})[one.tier or one.speaker] = None
        self.segments = sorted(
            corpus.segments, key=lambda one: (encode(one.speaker), one.recording, one.start, encode(one.key))
        )
        self.speakers = list(dict.fromkeys(one.speaker for one in self.segments))
        self.front_end = front_end
        if corpus.frame_shift and not corpus.has_audio:
            self.front_end = front_end.with_shift(corpus.frame_shift)
        self.left_out: dict[int, str] = {}  # with the cause
        self.transcripts = dict(self._transcripts(lexicon, TextReader(lexicon.words, options.notes)))
        self._sounds: Shelf[Sound] = Shelf(_HELD)
        self._shelved: dict[int, str] = {}  # each sound's name there
        self._cmvn: dict[str, Array] = {}
        self._frames: dict[int, int] = {}
        self.lengths: dict[tuple[str, ...], float] = {}  # of the recordings, in seconds
        self.raw_dim = 0
        self._channels = 0  # the most that a recording has
        self._read_sounds(folder, threads)
        self._report_overlaps()
        self._cut_long_segments(cut, threads)
        for index in self._frames:
            name = self.segments[index].speaker
            self._cmvn[name] = self._cmvn.get(name, 0) + self.sound(index).cmvn()
        if not self._frames:
            raise account.nothing_usable(self.path)
        self._report_unused_channel(corpus)
        if corpus.cmvn:
            self._use_stored_cmvn(corpus.cmvn, is_computed=corpus.has_audio)
        groups = itertools.groupby(self._frames, lambda index: self.segments[index].speaker)
        self.pieces = {name: list(pieces(members, self._frames)) for name, members in groups}

    def _report_unused_channel(self, corpus: Corpus) -> None:
        if self._channel != AUTO and self._channels < 2:
            ignoring("--channel", "every recording has one channel" if corpus.has_audio else STORED.format(self.path))
        elif self._channel == "tiers" and all(one.channel is None or not one.tier for one in self.segments):
            ignoring("--channel", "no recording with several channels has the tiers of several speakers")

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
            own = self._cmvn.get(name)
            if own is None or sums.shape != own.shape or not (np.isfinite(sums).all() and sums[0, -1] >= 1):
                continue
            if not is_computed:
                self._cmvn[name] = sums
            elif len(fake := np.flatnonzero((sums[0, :-1] == 0) & np.isclose(sums[1, :-1], sums[0, -1]))):
                own[0, fake], own[1, fake] = 0, own[0, -1]
                self._account.remark(name, _FAKE_CMVN)

    def _transcripts(self, lexicon: Lexicon, reader: TextReader) -> Iterator[tuple[int, Transcript]]:
        for index, one in enumerate(self.segments):
            try:
                if one.text is not None:
                    yield index, transcript_of(one, lexicon, reader, self._account)
            except BadUtteranceError as error:
                self.leave_out(index, error)

    def leave_out(self, index: int, error: BadUtteranceError) -> None:
        self.left_out[index] = str(error)
        self._account.refuse(self.segments[index].key, error)

    def _stored_sound(self, one: Segment, stored: Locations[Array]) -> _Heard:
        if isinstance(one.source, Supervised):
            features = one.source.features()
        else:
            assert isinstance(one.source, Stored)
            try:
                found = stored.get(one.key, one.source.location)
            except KevError as error:
                cause = without_remedy(error)
                raise BadUtteranceError("its features cannot be read; compute them again", cause) from None
            if found is None or not is_usable(found):
                raise BadUtteranceError("its features are empty, or hold a NaN or an infinity; compute them again")
            features = found
        lead = self.front_end.time(0)
        end = one.end or one.start + self.front_end.time(len(features)) + lead
        raw, timing = RawSpeech.stored(features), (one.start, end, lead, self.front_end.shift)
        return _Heard(Sound(features, raw.is_real, raw.checksum, raw.source, 0, *timing), end, 0)

    def _computed_sound(self, one: Segment, audio: Audio, account: Account) -> _Heard:
        if isinstance(one.source, Path | str):
            seconds = audio.seconds(one.source)
            if (one.end or seconds) - one.start > 2 * BLOCK:

                def block(start: float, end: float, remarks: Account) -> Sound:
                    return self._computed_sound(dataclasses.replace(one, start=start, end=end), audio, remarks).sound

                end = fitted_end(one.start, one.end or seconds, seconds)
                sound = in_blocks(block, one.start, end, self.front_end.shift, account)
                return _Heard(sound, seconds, audio.channels(one.source))
        source, channel = one.source, one.channel
        front_end = self.front_end if one.warp is None else self.front_end.warped(one.warp)
        assert not isinstance(source, Stored)
        if isinstance(source, Supervised):
            (samples, rate), seconds = source.audio(), source.cut.recording.duration
        else:
            (samples, rate), seconds = audio.read(source, one.start, one.end), audio.seconds(source)
        is_open = channel is None and front_end.options.channel < 0
        if is_open and isinstance(source, str) and len(samples) > 1:  # as Kaldi reads a data folder
            channel = 0
            account.remark(one.key, "Utterances with several channels, of which Kaldi's first is used; see --channel")

        def peak() -> float:
            return 0.0 if isinstance(source, Supervised) else audio.peak(source)

        sound = sound_of(
            samples,
            rate,
            one.start,
            front_end,
            one.key,
            account,
            channel=channel,
            channel_option=self._channel,
            recording_peak=peak,
        )
        return _Heard(sound, seconds, len(samples))

    def _read_batch(self, batch: Sequence[int]) -> tuple[dict[int, _Heard | BadUtteranceError], Account]:
        """Read the sounds of some segments. A worker process may do it, so the remarks are returned with them."""
        results, account = dict[int, _Heard | BadUtteranceError](), Account()
        stored = Locations(read_features)
        with contextlib.closing(Audio()) as audio, contextlib.closing(stored):
            for index in batch:
                try:
                    if (one := self.segments[index]).is_stored:
                        results[index] = self._stored_sound(one, stored)
                    else:
                        results[index] = self._computed_sound(one, audio, account)
                except BadUtteranceError as error:
                    results[index] = error
        return results, account

    def _read_sounds(self, folder: ExperimentFolder, threads: int) -> None:
        usable = [index for index in range(len(self.segments)) if index not in self.left_out]
        batches = [usable[part] for part in blocks(len(usable), _BATCH)]
        read = ordered_map(self._read_batch, batches, min(threads, len(batches)))
        for results, account in tracked("features", read, len(batches)):
            self._account.add(account)
            for index, result in results.items():
                if isinstance(result, BadUtteranceError):
                    self.leave_out(index, result)
                    continue
                (sound, seconds, channels), one = result, self.segments[index]
                self._channels = max(self._channels, channels)
                self._frames[index], self.raw_dim = sound.static.shape
                folder.check_dimension(self.raw_dim, one.key)
                self._sounds[str(index)], self._shelved[index] = sound, str(index)
                self.lengths[one.recording] = max(seconds, self.lengths.get(one.recording, 0))

    def _report_overlaps(self) -> None:
        reached: dict[tuple[object, ...], float] = {}
        for index in self._frames:
            one = self.segments[index]
            tier = one.recording, one.tier or one.speaker
            if one.start < reached.get(tier, 0) - self.front_end.shift:
                self._account.remark(one.key, _OVERLAP)
            reached[tier] = max(reached.get(tier, 0), one.end or self.lengths[one.recording])

    def _cut_long_segments(self, cut: Callable[[Sound, Transcript | None], list[Stretch]], threads: int) -> None:
        """Put each long segment's stretches in its place, and number all segments anew."""

        def stretches_of(index: int) -> list[Stretch] | BadUtteranceError:
            try:
                return cut(self.sound(index), self.transcripts.get(index))
            except BadUtteranceError as error:
                return error

        long = [index for index, frames in self._frames.items() if is_long(frames, self.transcripts.get(index))]
        if not long:
            return
        cuts = {}
        results = tracked("cutting", ordered_map(stretches_of, long, min(threads, len(long))), len(long))
        for result, index in zip(results, long, strict=True):
            if isinstance(result, BadUtteranceError):
                self.leave_out(index, result)
                del self._frames[index]
            elif len(result) > 1:
                cuts[index] = result
        segments, told, left_out = self.segments, self.transcripts, self.left_out
        frames, shelved = self._frames, self._shelved
        self.segments, self.transcripts, self.left_out, self._frames, self._shelved = [], {}, {}, {}, {}
        for index, one in enumerate(segments):
            if index in cuts:
                self._add_stretches(one, self._sounds.pop(shelved[index]), told.get(index), cuts[index])
                continue
            new = len(self.segments)
            self.segments.append(one)
            if index in told:
                self.transcripts[new] = told[index]
            if index in frames:
                self._frames[new], self._shelved[new] = frames[index], shelved[index]
            else:
                self.left_out[new] = left_out[index]

    def _add_stretches(
        self, whole: Segment, sound: Sound, transcript: Transcript | None, stretches: list[Stretch]
    ) -> None:
        whole = dataclasses.replace(whole, words=(), phones=())  # Any marks were too few to be used.
        for stretch in stretches:
            index, own, words = (
                len(self.segments),
                stretch.of(sound),
                transcript.words[stretch.words] if transcript else [],
            )
            start, end = round(own.start, 6), round(max(own.end, own.start + own.shift), 6)
            key = f"{whole.key} ({start:.2f} to {end:.2f} s)"
            self.segments.append(
                dataclasses.replace(whole, key=key, text=" ".join(words) if transcript else None, start=start, end=end)
            )
            if stretch.doubt:
                self.left_out[index] = stretch.reason(words)
                self._account.remark(*stretch.remark(key, words))
            else:
                if transcript:
                    self.transcripts[index] = Transcript(words)
                self._frames[index] = len(own.static)
                self._shelved[index] = name = f"stretch {index}"
                self._sounds[name] = own

    def sound(self, index: int) -> Sound:
        return self._sounds[self._shelved[index]]

    def cmvn(self, index: int) -> Array:
        """Give the CMVN statistics of a segment's speaker."""
        return self._cmvn[self.segments[index].speaker]

    def content(self, index: int) -> bytes:
        """Serialise all that a segment's alignment depends on, to take a checksum of."""
        one = self.segments[index]
        said = ascii([one.key, one.speaker, one.recording, self.transcripts.get(index), self.front_end]).encode()
        if index not in self._frames:
            return said
        sound = self.sound(index)
        arrays = (sound.static, sound.is_real, np.array([sound.start, sound.end]), self.cmvn(index))
        return said + b"".join(array.tobytes() for array in arrays)
