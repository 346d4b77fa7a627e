"""A speaker whose speech a program adds as it comes, all in memory."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_kev.adaptation.speaker import Labels, SpeakerData, check_features
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.embedded.aligner import SearchGraph
from kaldi_kev.embedded.transcribed import Transcribed, align_piece, best_path
from kaldi_kev.enrolment.system import LoadedSystem
from kaldi_kev.enrolment.timing import TimedPhones
from kaldi_kev.experiment.pipeline import cmvn_statistics
from kaldi_kev.experiment.system import MODELS, SET_UP
from kaldi_kev.interop.textgrid import Interval
from kaldi_kev.kaldi.outputs import make_folder, whole_folder, write_file
from kaldi_kev.procedure.speaker import AdaptingSpeaker
from kaldi_kev.procedure.stats import pieces

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Recording:
    """A recording's raw features and its transcript."""

    static: Array
    words: list[str]
    graph: SearchGraph


class LiveSpeaker:
    """Collects speech, and runs the procedure over all of it whenever a result is wanted after an addition."""

    def __init__(self, system: LoadedSystem, name: str) -> None:
        self.system, self.name = system, name
        self._recordings: list[_Recording] = []
        self._labelled = SpeakerData(system.adaptable.si_model, name)

    def _static(self, samples: Array, rate: int) -> Array:
        self.system.model.check_front_end()
        return self.system.model.front_end.features(samples, rate)

    def _recording(self, samples: Array, rate: int, text: str) -> _Recording:
        words = self.system.words(text.split(), account := Account())
        for line in account.warnings():
            logger.warning("%s", line)
        graph = self.system.compiler.compile(self.system.lexicon.graph(words))
        return _Recording(self._static(samples, rate), words, graph)

    def add(self, samples: Array, rate: int, text: str) -> None:
        """`samples` are (channels, samples), on the 16-bit scale."""
        self._recordings.append(self._recording(samples, rate, text))
        vars(self).pop("adapted", None)

    def add_features(self, features: Array, labels: Labels) -> None:
        self._labelled.add(features, labels)
        vars(self).pop("adapted", None)

    def _normalised(self, static: Array, recordings: Sequence[_Recording]) -> Array:
        cmvn = np.sum([cmvn_statistics(one) for one in [one.static for one in recordings] or [static]], axis=0)
        return self.system.model.folder.pipeline.apply(static, cmvn)

    def features(self, samples: Array, rate: int) -> Array:
        """As the SI model sees them, normalised by the recordings added so far, or else by this one."""
        return self._normalised(self._static(samples, rate), self._recordings)

    def _run(self, recordings: Sequence[_Recording], speaker: AdaptingSpeaker) -> None:
        cmvn, pipeline = sum(cmvn_statistics(one.static) for one in recordings), self.system.model.folder.pipeline
        utterances = [
            Transcribed(one.static, pipeline.apply(one.static, np.asarray(cmvn)), one.graph) for one in recordings
        ]
        frames = {index: len(one.static) for index, one in enumerate(recordings)}

        def label(piece: Sequence[int] | None) -> tuple[SpeakerData, None]:
            if piece is None:
                return self._labelled, None
            labelled, results = align_piece(speaker, map(utterances.__getitem__, piece))
            for index, result in zip(piece, results, strict=True):
                if isinstance(result, BadUtteranceError) and speaker.is_last_pass:
                    logger.warning("Not learning from recording %d of speaker %s: %s", index + 1, self.name, result)
            return labelled, None

        speaker.run([*pieces(frames, frames), None], label)

    @cached_property
    def adapted(self) -> AdaptingSpeaker:
        self._run(self._recordings, speaker := AdaptingSpeaker(self.system.adaptable, self.name))
        return speaker

    def log_likelihoods(self, features: Array) -> Array:
        try:
            matrix = np.array(features, np.float32)
            if matrix.ndim != 2:
                raise ValueError(f"features of shape {matrix.shape}")
        except (TypeError, ValueError) as error:
            raise KevError(f"speaker {self.name!r}: {error}; give a matrix with a row for each frame") from None
        check_features(self.system.adaptable.si_model, matrix, f"speaker {self.name!r}")
        return self.adapted.model.log_likelihoods(matrix)

    def align(self, samples: Array, rate: int, text: str) -> tuple[list[Interval], list[Interval]]:
        """Words and phones. A speaker with no recordings is adapted to this one, which is then forgotten."""
        system, one = self.system, self._recording(samples, rate, text)
        if self._recordings:
            speaker = self.adapted
        else:
            self._run([one], speaker := AdaptingSpeaker(system.adaptable, self.name))
        path = best_path(speaker, Transcribed(one.static, self._normalised(one.static, self._recordings), one.graph))
        timed = TimedPhones.of(path, system.adaptable.si_model.transitions, system.model.front_end, 0.0)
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
        with whole_folder(path) as stage:
            for name, data in files.items():
                write_file(stage / name, data)
        for name in {*SET_UP, *MODELS} - files.keys():  # Those of an earlier model would change the features.
            (path / name).unlink(missing_ok=True)
