"""An MFA model seen as a Kaldi experiment folder, without leaving memory."""

from __future__ import annotations

from pathlib import Path

from kaldi_kev.kaldi.acoustic_model import AcousticModel, open_model
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.inputs import InMemory
from kaldi_kev.recordings.mfa.model import MfaModel


class MfaFolder(ExperimentFolder):
    """The files of an MFA model, under the names that Kaldi has for them."""

    def __init__(self, packaged: MfaModel) -> None:
        self._packaged, contents = packaged, packaged.kaldi_files()
        self.path, self.has_own_models = packaged.path, True
        self.final_path = self.path / "final.mdl"
        self.si_path = self.path / packaged.model_names[-1]
        contents["phones.txt"] = packaged.phone_table(len(self.final_model.transitions.topology.entry_of))
        self.hold(contents)

    def _open(self, path: Path) -> AcousticModel:
        return open_model(InMemory(str(path), self._packaged.take_model(path.name)))
