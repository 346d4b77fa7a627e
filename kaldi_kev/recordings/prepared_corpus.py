"""A corpus made ready for a system: transcripts looked up, and features computed and waiting on disk."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from kaldi_kev.adapt.speaker_stats import pieces
from kaldi_kev.aligner.forced_alignment import BestPath
from kaldi_kev.aligner.lexicon import Arc
from kaldi_kev.aligner.transcribed import Transcribed
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import report
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.unused import ignoring
from kaldi_kev.corpus.channels import one_channel
from kaldi_kev.corpus.formats.audio import Audio
from kaldi_kev.corpus.formats.cuts import Supervised
from kaldi_kev.corpus.marks import Transcript, transcript_of
from kaldi_kev.corpus.options import AUTO
from kaldi_kev.corpus.segments import Corpus, Segment, Stored
from kaldi_kev.corpus.sound import Sound, sound_of
from kaldi_kev.kaldi.features import is_usable, read_features
from kaldi_kev.kaldi.folders.pipeline import cmvn_statistics
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import Locations, read_dict
from kaldi_kev.recordings.loaded_system import LoadedSystem
from kaldi_kev.recordings.timing import TimedPhones

T = TypeVar("T")
R = TypeVar("R")

_HELD = 1 << 22  # bytes of features in memory
_BATCH = 20  # segments whose features one task computes
_FAKE_CMVN = "Speakers whose cmvn.scp asks for no normalisation in some dimensions, and who get none there"


class _Heard(NamedTuple):
    """A segment's sound, and what was learnt of its recording."""

    sound: Sound
    seconds: float
    channels: int  # 0 for stored features


class PreparedCorpus:
    """A corpus with its features computed and its transcripts looked up. Segments are known by their index."""

    def __init__(self, system: LoadedSystem, path: Path, corpus: Corpus, threads: int, account: Account) -> None:
        self.system, self.path, self._threads, self._account = system, path, threads, account
        model = system.model
        self.tiers: dict[tuple[str, ...], dict[str, None]] = {}  # each recording's, in the corpus's order
        for one in corpus.segments:
            self.tiers.setdefault(one.recording, {})[one.tier or one.speaker] = None
        self.segments = sorted(
            corpus.segments, key=lambda one: (encode(one.speaker), one.recording, one.start, encode(one.key))
        )
        self.speakers = list(dict.fromkeys(one.speaker for one in self.segments))
        self.front_end, is_computed = model.front_end, not all(one.is_stored for one in self.segments)
        if is_computed:
            model.check_front_end()
        elif corpus.frame_shift:
            options = dataclasses.replace(model.front_end.options, frame_shift=1000 * corpus.frame_shift)
            self.front_end = dataclasses.replace(model.front_end, options=options)
        self.left_out: dict[int, str] = {}  # with the cause
        self.transcripts = dict(self._transcripts())
        self._sounds: Shelf[Sound] = Shelf(_HELD)
        self._cmvn: dict[str, Array] = {}
        self.frames: dict[int, int] = {}
        self.lengths: dict[tuple[str, ...], float] = {}  # of the recordings, in seconds
        self.raw_dim = 0
        self._channels = 0  # the most that a recording has
        self._compute()
        if not self.frames:
            raise account.nothing_usable(path)
        self._report_unused(is_computed)
        if corpus.cmvn:
            self._use_stored_cmvn(corpus.cmvn, is_computed)
        groups = itertools.groupby(self.frames, lambda index: self.segments[index].speaker)
        self.pieces = {name: list(pieces(members, self.frames)) for name, members in groups}

    def _report_unused(self, is_computed: bool) -> None:
        channel, stored = self.system.reading.channel, f"{self.path} has stored features, and they are used"
        if not is_computed and self.system.model.is_config_given:
            ignoring("--mfcc-config for the features", stored)
        if channel != AUTO and self._channels < 2:
            ignoring("--channel", "every recording has one channel" if is_computed else stored)
        elif channel == "tiers" and all(one.channel is None or not one.tier for one in self.segments):
            ignoring("--channel", "no recording with several channels has the tiers of several speakers")

    def _use_stored_cmvn(self, path: Path, is_computed: bool) -> None:
        """Features from audio take only the fake dimensions of `compute_cmvn_stats.sh`: mean 0, variance 1."""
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

    def _transcripts(self) -> Iterator[tuple[int, Transcript]]:
        for index, one in enumerate(self.segments):
            try:
                yield index, transcript_of(one, self.system.lexicon, self.system.text_reader, self._account)
            except BadUtteranceError as error:
                self.leave_out(index, error)

    def leave_out(self, index: int, error: BadUtteranceError) -> None:
        self.left_out[index] = str(error)
        self._account.refuse(self.segments[index].key, error)

    def map(self, task: str, function: Callable[[T, Account], R], items: Sequence[T]) -> Iterator[R]:
        """On all cores and in order. What `function` enters in its account comes back too."""

        def run(index: int) -> tuple[R, Account]:
            return function(items[index], account := Account()), account

        results = ordered_map(run, range(len(items)), min(self._threads, len(items)))
        for done, (result, account) in enumerate(results, 1):
            self._account.add(account)
            report(task, done, len(items))
            yield result

    def _stored_sound(self, one: Segment, stored: Locations[Array]) -> Sound:
        if isinstance(one.source, Supervised):
            features = one.source.features()
        else:
            assert isinstance(one.source, Stored)
            try:
                found = stored.get(one.key, one.source.location)
            except KevError as error:
                cause = str(error).partition(";")[0]
                raise BadUtteranceError("its features cannot be read; compute them again", cause) from None
            if found is None or not is_usable(found):
                raise BadUtteranceError("its features are empty, or hold a NaN or an infinity; compute them again")
            features = found
        end = one.end or one.start + self.front_end.time(len(features)) + self.front_end.time(0)
        return Sound(features, np.ones(len(features), bool), one.start, end)

    def _computed_sound(self, one: Segment, audio: Audio, account: Account) -> _Heard:
        source, channel = one.source, one.channel
        front_end = self.front_end if one.warp is None else self.front_end.warped(one.warp)
        assert not isinstance(source, Stored)
        if isinstance(source, Supervised):
            (samples, rate), seconds = source.audio(), source.cut.recording.duration
        else:
            (samples, rate), seconds = audio.read(source, one.start, one.end), audio.seconds(source)
        if channel is None and front_end.options.channel >= 0:
            channel = front_end.options.channel
        elif channel is None and isinstance(source, str) and len(samples) > 1:  # as Kaldi reads a data folder
            channel = 0
            account.remark(one.key, "Utterances with several channels, of which Kaldi's first is used; see --channel")
        mono = one_channel(samples, channel, self.system.reading.channel, one.key, account)

        def peak() -> float:
            return 0.0 if isinstance(source, Supervised) else audio.peak(source)

        sound = sound_of(mono, rate, one.start, front_end.of_one_channel(), one.key, account, peak)
        return _Heard(sound, seconds, len(samples))

    def _compute(self) -> None:
        def batch(members: Sequence[int], account: Account) -> list[_Heard | BadUtteranceError]:
            results: list[_Heard | BadUtteranceError] = []
            with contextlib.closing(Audio()) as audio, contextlib.closing(Locations(read_features)) as stored:
                for index in members:
                    one = self.segments[index]
                    try:
                        if one.is_stored:
                            results.append(_Heard(sound := self._stored_sound(one, stored), sound.end, 0))
                        else:
                            results.append(self._computed_sound(one, audio, account))
                    except BadUtteranceError as error:
                        results.append(error)
            return results

        usable = list(self.transcripts)
        batches = self.map("features", batch, [usable[part] for part in blocks(len(usable), _BATCH)])
        for index, result in zip(usable, itertools.chain.from_iterable(batches), strict=True):
            if isinstance(result, BadUtteranceError):
                self.leave_out(index, result)
                continue
            (sound, seconds, channels), one = result, self.segments[index]
            self._channels = max(self._channels, channels)
            self.frames[index], self.raw_dim = sound.static.shape
            self.system.model.folder.check_dimension(self.raw_dim, one.key)
            self._sounds[str(index)] = sound
            self._cmvn[one.speaker] = self._cmvn.get(one.speaker, 0) + cmvn_statistics(sound.static[sound.is_real])
            self.lengths[one.recording] = max(seconds, self.lengths.get(one.recording, 0))

    def transcribed(self, index: int, with_marks: bool = True) -> Transcribed:
        """A segment, ready to be aligned: within the user's marks, or by its words alone."""
        sound, transcript, system = self._sounds[str(index)], self.transcripts[index], self.system
        if not with_marks:
            transcript = Transcript(transcript.words)

        def frames_of(arc: Arc) -> list[float]:
            times = np.array(transcript.span_of(arc)) - sound.start - self.front_end.time(0)
            return np.round(times / self.front_end.shift).tolist()

        phones = transcript.chain or system.lexicon.graph(transcript.words)
        graph = system.compiler.compile(phones, frames_of if transcript.chain or transcript.word_spans else None)
        features = system.model.folder.pipeline.apply(sound.static, self._cmvn[self.segments[index].speaker])
        unmodelled = () if transcript.chain else system.lexicon.unmodelled(transcript.words)
        return Transcribed(sound.static, features, graph, bool(transcript.chain), sound.is_real, unmodelled)

    def content(self, index: int) -> bytes:
        """All that a segment's alignment depends on, to take a checksum of."""
        one = self.segments[index]
        said = ascii([one.key, one.speaker, one.recording, self.transcripts.get(index), self.front_end]).encode()
        if index not in self.frames:
            return said
        sound = self._sounds[str(index)]
        arrays = (sound.static, sound.is_real, np.array([sound.start, sound.end]), self._cmvn[one.speaker])
        return said + b"".join(array.tobytes() for array in arrays)

    def timed(self, index: int, path: BestPath) -> TimedPhones:
        transitions = self.system.adaptable.si_model.transitions
        return TimedPhones.of(path, transitions, self.front_end, self._sounds[str(index)])
