"""Which of a data folder's utterances a step can use, and why not the others."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.kaldi.features import is_usable, read_features
from kaldi_kev.kaldi.folders.data import NO_TRANSCRIPT, DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder, require
from kaldi_kev.kaldi.folders.lang import Lang, Vocabulary
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.tables import read_table

if TYPE_CHECKING:
    from kaldi_kev.steps.step import Plan


class Survey:
    """The usable utterances of a data folder. Each check narrows `frames` down, and fails if that leaves nothing.

    What the jobs need to know goes into the `plan`.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.data: DataFolder = plan.step.data_folder
        self.account = plan.account
        self.frames: dict[str, int] = {}  # of each usable utterance
        self.checksum = 0  # of their features and CMVN statistics
        self.transcripts: dict[str, list[int]] = {}
        self.transforms: dict[str, Array] = {}
        self.transform_of: dict[str, str] = {}  # by utterance

    def _drop(self, key: str, cause: str) -> None:
        del self.frames[key]
        self.account.leave_out(key, cause)

    def _check(self) -> None:
        if not self.frames:
            raise self.account.nothing_usable(self.data.path)

    def check_features(self, system: ExperimentFolder) -> None:
        data = self.data
        script = self.data.path / "feats.scp"
        normalised = system.pipeline.norm_means
        require(script, data.path / "utt2spk")
        if normalised:
            require(data.path / "cmvn.scp")
        data.check_spk2utt(self.account)
        seen = set()
        misfit = 0
        for key, matrix in read_table(f"scp:{script}", read_features):
            seen.add(key)
            sums = self.plan.step.cmvn.get(data.utt2spk.get(key, ""), np.zeros(0))
            dim = matrix.shape[1]
            if key not in data.utt2spk:
                cause = "it is in feats.scp but not in utt2spk; run utils/fix_data_dir.sh"
            elif not is_usable(matrix):
                cause = "its features are empty, or hold a NaN or an infinity; compute them again"
            elif system.pipeline.misfit(dim, system.si_model.gmm.dim):
                misfit = dim
                cause = f"its features have dimension {dim}, unlike the others; compute them again"
            elif normalised and not (sums.shape == (2, dim + 1) and np.isfinite(sums).all() and sums[0, -1] >= 1):
                cause = (
                    f"its speaker's CMVN statistics are missing, not finite or not of dimension {dim}; "
                    "run steps/compute_cmvn_stats.sh"
                )
            else:
                self.frames[key], self.plan.raw_dim = matrix.shape
                self.checksum = zlib.crc32(matrix.tobytes() + sums.tobytes(), self.checksum)
                continue
            self.account.leave_out(key, cause)
        if misfit and not self.frames:
            system.check_dimension(misfit, script)
        for key in sorted(data.utt2spk.keys() - seen):
            self.account.leave_out(key, "it is in utt2spk but not in feats.scp; run utils/fix_data_dir.sh")
        self._check()

    def check_text(self, lang: Lang, *, align_all: bool, can_decode: bool) -> None:
        """Look the transcripts up. With `align_all`, even those that teach nothing are aligned, as in Kaldi."""
        if not can_decode:
            require(self.data.path / "text")
        vocabulary = Vocabulary(lang.numbers)
        text = self.data.text if (self.data.path / "text").exists() else {}
        self.account.word_list = str(lang.path / "words.txt")
        faults = {}
        for key in sorted(text.keys() - self.data.utt2spk.keys()):
            self.account.remark(key, f"Lines of {self.data.path / 'text'} for utterances that are not in utt2spk")
        for key in list(self.frames):
            if key in text:
                words = vocabulary.read(text[key], self.account)
                self.transcripts[key] = [lang.numbers[word] if word in vocabulary else lang.oov for word in words]
                if fault := vocabulary.fault(words):
                    faults[key] = fault
            elif can_decode:
                self.plan.untranscribed.append(key)
                self.account.remark(key, "Utterances with no transcript, which were labelled by decoding")
            else:
                self._drop(key, NO_TRANSCRIPT)
        spared = align_all and len(faults) < len(self.frames)
        for key, fault in faults.items():
            if spared:
                self.plan.unlearnt.append(key)
                self.account.remark(key, f"Utterances aligned but not adapted on, because {fault}")
            else:
                self._drop(key, fault)
        self._check()

    def check_alignments(self, paths: Sequence[Path]) -> None:
        lengths = {key: len(ids) for path in paths for key, ids in read_table(f"ark:{path}", read_alignment)}
        for key, frames in list(self.frames.items()):
            if key not in lengths:
                self._drop(key, f"{paths[0].parent} has no alignment of it; align this data")
            elif lengths[key] != frames:
                self._drop(key, "its alignment and its features differ in length; align it again")
        self._check()

    def check_transforms(self, transforms: Mapping[str, Array], dim: int, source: Path) -> None:
        """Find each utterance's transform. A speaker who has none gets the identity, as in Kaldi."""
        for key in self.frames:
            speaker = self.data.utt2spk[key]
            self.transform_of[key] = name = key if key in transforms and speaker not in transforms else speaker
            self.transforms[name] = matrix = transforms.get(name, np.eye(dim, dim + 1))
            if matrix.shape not in ((dim, dim), (dim, dim + 1)) or not np.isfinite(matrix).all():
                raise KevError(
                    f"{source}: the fMLLR transform of {name} is not finite, or its shape {matrix.shape} does not fit "
                    f"features of dimension {dim}; use transforms that were estimated for this system"
                )
        if self.transforms.keys().isdisjoint(transforms):
            raise KevError(
                f"{source}: it has no fMLLR transform for any speaker of {self.data.path}; estimate them on that"
            )
        for name in self.transforms:
            if name not in transforms:
                self.account.remark(
                    name, f"Speakers with no fMLLR transform in {source}, whose features stay as they are"
                )
