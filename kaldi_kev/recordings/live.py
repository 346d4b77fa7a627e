"""A speaker whose speech a program adds as it comes, all in memory."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_kev.adapt.files.speaker_folder import earlier_speaker_files
from kaldi_kev.adapt.labelled_speech import LabelledSpeech, Labels, check_features, feature_matrix
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_stats import pieces
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.aligner.graphs import SearchGraph
from kaldi_kev.aligner.transcribed import PieceResult, Transcribed, align_piece, align_utterance
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.output_file import make_folder
from kaldi_kev.core.output_folder import claim
from kaldi_kev.corpus.channels import one_channel
from kaldi_kev.corpus.formats.textgrid import Interval
from kaldi_kev.corpus.sound import Sound, sound_of
from kaldi_kev.kaldi.folders.pipeline import cmvn_statistics
from kaldi_kev.kaldi.outputs import write_file
from kaldi_kev.recordings.loaded_system import LoadedSystem
from kaldi_kev.recordings.timing import TimedPhones

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Recording:
    """A recording's raw features and its transcript."""

    sound: Sound
    words: list[str]
    graph: SearchGraph


class LiveSpeaker:
    """Collects speech, and runs the procedure over all of it whenever a result is wanted after an addition."""

    def __init__(self, system: LoadedSystem, name: str) -> None:
        self.system, self.name = system, name
        self._recordings: list[_Recording] = []
        self._labelled = LabelledSpeech(system.adaptable.si_model, name)

    def __getstate__(self) -> dict[str, Any]:
        """OpenFst's graphs cannot be pickled, so a copy compiles its own."""
        return vars(self) | {"_recordings": [(one.sound, one.words) for one in self._recordings]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._recordings = [self._compiled(sound, words) for sound, words in state["_recordings"]]

    def _compiled(self, sound: Sound, words: list[str]) -> _Recording:
        return _Recording(sound, words, self.system.compiler.compile(self.system.lexicon.graph(words)))

    def _sound(self, samples: Array, rate: int, account: Account) -> Sound:
        (model := self.system.model).check_front_end()
        channel, name = model.front_end.options.channel, f"a recording of {self.name}"
        mono = one_channel(samples, channel if channel >= 0 else None, self.system.reading.channel, name, account)
        return sound_of(mono, rate, 0.0, model.front_end.of_one_channel(), name, account)

    def _recording(self, samples: Array, rate: int, text: str) -> _Recording:
        system, account = self.system, Account(word_list=self.system.lexicon.name)
        system.text_reader.require_speech(words := system.text_reader.words(text, account))
        sound = self._sound(samples, rate, account)
        for line in account.warnings():
            logger.warning("%s", line)
        return self._compiled(sound, words)

    def add(self, samples: Array, rate: int, text: str) -> None:
        """`samples` are (channels, samples), on the 16-bit scale."""
        self._recordings.append(self._recording(samples, rate, text))
        vars(self).pop("adapted", None)

    def add_features(self, features: Array, labels: Labels) -> None:
        self._labelled.add(features, labels)
        vars(self).pop("adapted", None)

    def _cmvn(self, sounds: Sequence[Sound]) -> Array:
        return np.sum([cmvn_statistics(one.static[one.is_real]) for one in sounds], axis=0)

    def _own_cmvn(self, otherwise: Sound) -> Array:
        return self._cmvn([one.sound for one in self._recordings] or [otherwise])

    def features(self, samples: Array, rate: int) -> Array:
        """As the SI model sees them, normalised by the recordings added so far, or else by this one."""
        sound = self._sound(samples, rate, Account())
        return self.system.model.folder.pipeline.apply(sound.static, self._own_cmvn(sound))

    def _transcribed(self, one: _Recording, cmvn: Array) -> Transcribed:
        features = self.system.model.folder.pipeline.apply(one.sound.static, cmvn)
        unmodelled = self.system.lexicon.unmodelled(one.words)
        return Transcribed(one.sound.static, features, one.graph, False, one.sound.is_real, unmodelled)

    def _run(self, recordings: Sequence[_Recording], speaker: AdaptingSpeaker) -> None:
        cmvn = self._cmvn([one.sound for one in recordings])
        utterances = [self._transcribed(one, cmvn) for one in recordings]
        frames = {index: len(one.static) for index, one in enumerate(utterances)}

        def label(piece: Sequence[int], earlier: PieceResult[int] | None) -> tuple[LabelledSpeech, PieceResult[int]]:
            if not piece:
                return self._labelled, {}
            return align_piece(speaker, utterances.__getitem__, self.system.lexicon.phones.pause, piece, earlier)

        results = speaker.run([*filter(None, pieces(frames, frames)), []], label)
        for index, result in (item for own in results for item in own.items()):
            if isinstance(result, BadUtteranceError) or not speaker.trusts(result.fit):
                cause = result if isinstance(result, BadUtteranceError) else result.fit.reason
                logger.warning("Not learning from recording %d of speaker %s: %s", index + 1, self.name, cause)

    @cached_property
    def adapted(self) -> AdaptingSpeaker:
        self._run(self._recordings, speaker := AdaptingSpeaker(self.system.adaptable, self.name))
        return speaker

    def log_likelihoods(self, features: Array) -> Array:
        matrix = feature_matrix(features, f"speaker {self.name!r}")
        check_features(self.system.adaptable.si_model, matrix, f"speaker {self.name!r}")
        return self.adapted.model.log_likelihoods(matrix)

    def align(self, samples: Array, rate: int, text: str) -> tuple[list[Interval], list[Interval]]:
        """Words and phones. A speaker with no recordings is adapted to this one, which is then forgotten."""
        system, one = self.system, self._recording(samples, rate, text)
        if self._recordings:
            speaker = self.adapted
        else:
            self._run([one], speaker := AdaptingSpeaker(system.adaptable, self.name))
        utterance = self._transcribed(one, self._own_cmvn(one.sound))
        path = align_utterance(speaker, utterance, system.lexicon.phones.pause, Fit(0.0)).path
        timed = TimedPhones.of(path, system.adaptable.si_model.transitions, system.model.front_end, one.sound)
        return timed.intervals(one.words, system.lexicon.phones)

    def save(self, path: Path, transform: bool, overwrite: bool) -> None:
        system, is_zip = self.system, path.suffix.lower() == ".zip"
        if path.resolve() == system.model.path.resolve():
            raise KevError(f"{path}: it is the model that is being adapted; give a new name")
        if path.exists() and not (overwrite and path.is_file() == is_zip) and (path.is_file() or any(path.iterdir())):
            raise KevError(f"{path}: it exists; give a new name, or overwrite=True")
        if is_zip:
            content = system.zipped(path.stem, self.adapted, transform)
            make_folder(path.parent)
            return write_file(path, content)
        raw_dim = system.model.raw_dim
        files = system.folder_files(self.adapted, transform, raw_dim)
        with claim(path) as out, out.stage() as stage:
            for name, data in files.items():
                write_file(stage / name, data)
            if system.model.bundle:
                system.write_for_mfa(stage, self.adapted, transform)
            out.publish(stage, stale=earlier_speaker_files(out))
