"""Whether a step's inputs and options fit together. All of it is checked before the first job."""

from __future__ import annotations

from pathlib import Path

from kaldi_kev.adapt.files.profiles import check_store, profile_path
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.outputs import require_whole
from kaldi_kev.kaldi.folders import matching as fit
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder, report_unused_files, require
from kaldi_kev.kaldi.folders.lang import Lang
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.tables import read_pairs
from kaldi_kev.steps.before import unused
from kaldi_kev.steps.before.methods import adaptable_system, training_options
from kaldi_kev.steps.before.request import Request


def _read(*_: object) -> None:
    """Read some parts of a folder, which checks them."""


class StepInputs:
    """The folders that a step reads. Call `check` before using what it finds."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self.lang, self.data = Lang(request.lang), DataFolder(request.data)
        self.system: ExperimentFolder = request.folder()
        self.alignments: list[Path] = []  # to train on
        self.lattices: list[Path] = []  # of --si-dir
        self.adaptable: AdaptableSystem | None = None  # of a step that adapts
        self.profiles: dict[str, Path] = {}  # of the data's speakers, in --models-dir
        self.unusable_profiles: dict[str, KevError] = {}
        self.label_graph: Path | None = None  # if adapt.sh decodes anything

    def _find_profiles(self, system: AdaptableSystem) -> None:
        request, folder, speakers = (
            self._request,
            Path(self._request.models_dir),
            sorted(set(self.data.utt2spk.values())),
        )
        require_whole(folder)
        if request.store:
            self.unusable_profiles = check_store(request.store, system, speakers, self.data.feature_kind)
            paths = {name: profile_path(request.store, name) for name in speakers if name not in self.unusable_profiles}
            self.profiles = {name: path for name, path in paths.items() if path.is_file()}
            if self.unusable_profiles and not self.profiles:
                raise next(iter(self.unusable_profiles.values()))
        elif not (folder / "models.scp").exists():
            wanted = "neither models.scp nor profiles" if request.decodes_enrolled else "no profiles"
            raise KevError(f"{folder}: it has {wanted}; give a store, or a folder of kev/adapt.sh --profiles true")
        elif request.aligns:
            raise KevError(
                f"{folder}: it has models but no profiles, which alignment needs; run kev/adapt.sh with --profiles true"
            )

    def check_label_graph(self, *, is_needed: bool) -> None:
        """Check the graph of adapt.sh, once it is known whether any utterance lacks a transcript."""
        if is_needed and (graph := self._request.label_graph):
            Lang(graph).check_phones(self.system)
            fit.check_graph(graph, self.system.si_model)
            self.label_graph = graph
        else:
            unused.report_no_decoding(self._request)

    def _check_decode(self, adaptable: AdaptableSystem) -> None:
        request, system, method = self._request, self.system, adaptable.method
        fit.check_graph(self.lang.path, system.si_model)
        if request.si_dir and not request.models_dir:
            self.lattices = fit.lattice_files(Path(request.si_dir), system.si_model)
        if request.exact and not (method.name == "kev" and method.si_space):
            raise UsageError(f"--exact: {system.path} has no space for kev; run kev/train.sh --method kev")
        if request.store:
            if not self.profiles:
                raise KevError(
                    f"{request.store}: no speaker of {request.data} is enrolled there; use the same ids in both"
                )
        elif request.models_dir:
            folder = Path(request.models_dir)
            require(folder / "models.scp", folder / "base.mdl")
            if open_model(folder / "base.mdl").fingerprint.difference(system.si_model.fingerprint):
                raise KevError(
                    f"{folder}: its models were not adapted from {system.si_model.name}; enrol with that model"
                )
            if not read_pairs(folder / "models.scp").keys() & self.data.utt2spk.values():
                raise KevError(f"{folder}: no speaker of {request.data} is enrolled there; use the same ids in both")
            if (folder / "transform_dir").exists() != bool(request.transform_dir) and (folder / "account.txt").exists():
                raise KevError(
                    f"{folder}: it was enrolled on other features; give --transform-dir to both steps, or to neither"
                )

    def check(self) -> None:
        request, system, lang = self._request, self.system, self.lang
        lang.check_phones(system)
        _read(lang.silence_phones, system.pipeline, system.si_model)
        report_unused_files(system.path)
        if not request.adapts:
            self.alignments = fit.alignment_files(system.path, system.final_model)
            unused.report_training(request, system, lang, training_options(request))
            if request.step == "train_edt":
                require(*(lang.path / "phones" / name for name in ("sets.int", "extra_questions.int")))
            return None
        self.adaptable = adaptable = adaptable_system(request, system)
        if request.models_dir:
            self._find_profiles(adaptable)
        if request.method_opts or not adaptable.method.adapts_features:
            _read(adaptable.si_estimator)  # It refuses options that go against the space, and a method that lacks one.
        unused.report_adapting(request, system, lang, adaptable)
        if request.step == "decode":
            return self._check_decode(adaptable)
        require(lang.path / "phones" / "disambig.int")
        _read(system.tree, lang.oov, lang.phone_list("optional_silence"), lang.lexicon(system.final_model))
