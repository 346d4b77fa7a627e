"""`kev/decode.sh`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from kaldi_kev.adapt import left_out
from kaldi_kev.adapt.estimator import Unadapted
from kaldi_kev.adapt.labelling import learnable
from kaldi_kev.adapt.searches import last_search
from kaldi_kev.adapt.settings import SILENCE_WEIGHT, Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.tuning import Search
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError, NothingDoneError, UsageError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import option
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.folders.matching import check_graph, lattice_files
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.tables import TableWriter, read_pairs, read_table
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps import enrolled
from kaldi_kev.steps.adapting import Adapting, search_flags
from kaldi_kev.steps.jobs import Job, KaldiLabels
from kaldi_kev.steps.step import Plan, Variables
from kaldi_kev.steps.survey import Survey

_ENROLLED = "the speakers of --models-dir are adapted already, and decode in one pass"


def _if_enrolled(step: Decode) -> str:
    return _ENROLLED if step.models_dir else ""


def _without_label_pass(step: Decode) -> str:
    return "the only pass for labels is that of --si-dir" if step.si_dir and step.num_iters == 1 else _if_enrolled(step)


def _without_transform(step: Decode) -> str:
    if step.fmllr_update_type == "none":
        return "with --fmllr-update-type none there is no transform"
    return _ENROLLED if step.made_models else ""


def _without_profiles(step: Decode) -> str:
    if step.per_utt:
        return "a profile is a speaker's, and --per-utt adapts to none"
    return "with --models-dir nothing is learnt from this speech" if step.models_dir else ""


def _without_weights(step: Decode) -> str:
    has_none = step.made_models and not any(Path(step.models_dir).glob("weights.*"))
    return f"{step.models_dir} has no weights for the space; enrol with it" if has_none else ""


@dataclass(frozen=True, kw_only=True)
class Decode(Adapting):
    """Stage 0 is the first pass. Round N gets its labels at stage 2N - 1, and decodes at stage 2N."""

    task: ClassVar = Task.DECODE
    result = "lat.1.gz"
    replaces = ("transform_dir", "base.mdl")
    filled_in = ("silence_weight",)
    last_options = ("max_active", "decode_extra_opts", "profiles")

    num_iters: int = option(0, "0 for the usual number", least=1, most=100, ignored=_if_enrolled)
    profiles: bool = option(False, "", ignored=_without_profiles)
    per_utt: bool = option(False, "")
    si_dir: str = option("", "", ignored=_if_enrolled)
    exact: bool = option(False, "", ignored=_without_weights)
    model: str = option("", "")
    final_model: str = option("", "", ignored=lambda step: step.model and "--model names the model")
    iter: str = option(
        "", "", ignored=lambda step: (step.model or step.final_model) and "another option names the model"
    )
    alignment_model: str = option("", "")
    acwt: float = option(0.0, "This and the decoder's other options are 0 unless they are given", above=0)
    beam: float = option(0.0, "", above=0)
    lattice_beam: float = option(0.0, "", above=0)
    max_active: int = option(0, "", least=2)
    decode_extra_opts: str = option("", "")
    label_acwt: float = option(0.0, "", least=0, ignored=_if_enrolled)
    first_beam: float = option(0.0, "", least=0, ignored=_without_label_pass)
    first_max_active: int = option(0, "", least=2, ignored=_without_label_pass)
    silence_weight: float = option(SILENCE_WEIGHT, "", least=0, most=1, ignored=_without_transform)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.models_dir and self.per_utt:
            raise UsageError("--per-utt: enrolled models are by speaker; leave it out")

    @cached_property
    def folder(self) -> ExperimentFolder:
        """The models' folder. As in decode_fmllr.sh, --final-model leaves the system its own final.alimdl."""
        model = self.model or self.final_model or (self.iter and Path(self.src_dir, f"{self.iter}.mdl"))
        own = Path(self.src_dir, "final.alimdl")
        keeps_own = self.final_model and not self.model and own.exists()
        return ExperimentFolder(self.src_dir, model, self.alignment_model or (own if keeps_own else ""))

    @property
    def settings(self) -> Settings:
        """Enrolled speakers need no round, and only the last pass."""
        usual = super().settings
        rounds = 0 if self.models_dir else usual.rounds
        return dataclasses.replace(usual, rounds=rounds, silence_weight=self.silence_weight, exact=self.exact)

    @cached_property
    def made_models(self) -> str | dict[str, str]:
        """The table of any models in --models-dir, which are preferred to any profiles beside them."""
        return self.models_dir and enrolled.table_of_means(Path(self.models_dir))

    @cached_property
    def store(self) -> Path | None:
        return None if self.made_models else super().store

    @property
    def why_no_adapting(self) -> str:
        return _ENROLLED if self.made_models and not self.exact else ""  # An exact decode scores with the space.

    @property
    def why_no_cohort(self) -> str:
        return "--per-utt takes each utterance alone" if self.per_utt else super().why_no_cohort

    @property
    def keeps_profiles(self) -> bool:
        return self.profiles and not _without_profiles(self)

    @cached_property
    def _lattices(self) -> list[Path]:
        return lattice_files(Path(self.si_dir), self.folder.si_model) if self.si_dir and not self.models_dir else []

    @property
    def last_stage(self) -> int:
        return 2 * self.settings.rounds

    @property
    def kept_stages(self) -> int:
        return min(1, self.last_stage)

    def first_stage_with(self, name: str) -> int:
        return self.kept_stages if name == "cohort" else super().first_stage_with(name)

    def _check_made_models(self, folder: Path) -> None:
        model, base = self.folder.si_model, folder / "base.mdl"  # Only kev/adapt.sh leaves that.
        if base.exists() and open_model(base).fingerprint.difference(model.fingerprint):
            raise KevError(f"{folder}: its models were not adapted from {model.name}; enrol with that model")
        if (folder / "transform_dir").exists() != bool(self.transform_dir) and (folder / "account.txt").exists():
            raise KevError(
                f"{folder}: it was enrolled on other features; give --transform-dir to both steps, or to neither"
            )

    def check(self) -> None:
        super().check()
        check_graph(self.graph_folder, self.folder.si_model)
        if self.exact and not hasattr(self.system.si_estimator.method, "log_likelihoods"):
            raise UsageError(f"--exact: {self.folder.path} has no space for kev; run kev/train.sh --method kev")
        if self.made_models:
            self._check_made_models(Path(self.models_dir))
        elif self.models_dir and not self.store:
            raise KevError(
                f"{self.models_dir}: it has neither models nor profiles; give a store, a table of models, "
                "or a folder that has one as models.scp, models.ark or spk2mdl"
            )

    def survey(self, survey: Survey) -> None:
        super().survey(survey)
        names = self.made_models or survey.plan.profiles
        if isinstance(names, str):
            names = {name: "" for name, _ in read_table(names, enrolled.read_means)}
        if self.models_dir and names.keys().isdisjoint(self.speakers):
            raise KevError(
                f"{self.store or self.models_dir}: no speaker of {self.data} is enrolled there; "
                "use the same ids in both"
            )

    def inputs(self) -> dict[str, list[Path]]:
        return super().inputs() | {
            "the graph or lang folder": [self.graph_folder / "HCLG.fst"],
            "the lattices of --si-dir": self._lattices,
            "the enrolled models": enrolled.files(Path(self.models_dir)) if self.made_models else [],
        }

    def units(self, speaker: str, frames: Mapping[str, int], plan: Plan) -> Iterator[tuple[str, list[str]]]:
        return ((key, [key]) for key in frames) if self.per_utt else super().units(speaker, frames, plan)

    def variables(self, plan: Plan) -> Variables:
        last = last_search(self.graph_states, Search(self.acwt, self.beam, self.max_active, self.lattice_beam))
        return {
            **super().variables(plan),
            **self.label_variables(last, Search(self.label_acwt, self.first_beam, self.first_max_active)),
            "search": search_flags(last),
            "si_dir": self.si_dir and Path(self.si_dir),
            "si_jobs": len(self._lattices),
            "profiles": self.keeps_profiles,
        }

    def _left_out(self, speaker: AdaptingSpeaker, own: KaldiLabels) -> Iterator[Array]:
        """Score a speaker's utterances in the last pass, each with a model that has not learnt from its labels."""
        for keys in own.chunks(speaker):
            for key, scorer in left_out.scorers(speaker, keys, learnable(own.label_chunk(speaker, keys))):
                yield scorer(own.features(key))
                del scorer  # Its model's memory serves the next one.

    def _scores(
        self, job: Job, own: KaldiLabels, made: enrolled.EnrolledModels | None
    ) -> tuple[Array | None, Iterator[Array]]:
        """Give a speaker's transform if this is the last pass, and the log-likelihoods of their utterances."""
        if made:
            scorer, transform = made.take(own.name, job.account)
        elif self.store and own.name not in job.plan.profiles:
            Unadapted.NOT_ENROLLED.report(own.name, job.account)
            scorer, transform = self.system.unadapted.log_likelihoods, None
        else:
            speaker = job.profile(own).speaker(job.account) if self.store else job.adapted(own)
            if job.round < self.settings.rounds:
                scorer = speaker.labelling_scorer(self.graph_states)
                transform = None
            elif speaker.gains_from_transform and not (self.exact or self.store):
                return speaker.transform, self._left_out(speaker, own)
            else:
                scorer = speaker.model_scorer()
                transform = speaker.transform
        return transform, ordered_map(scorer, map(own.features, own.frames), self.num_threads if self.exact else 1)

    def run_score(self, job: Job) -> None:
        """Write log-likelihoods, for Kaldi to decode with. The last pass also leaves its transforms."""
        made = None
        if self.made_models:
            made = job.enter_context(enrolled.EnrolledModels(Path(self.models_dir), self.system))
        table = job.enter_context(TableWriter("ark:-"))
        transforms = job.table("trans")
        for own in job.speakers():
            transform, scores = self._scores(job, own, made)
            if job.round == self.settings.rounds:
                job.write_transform(transforms, own.name, transform)
            for key, matrix in zip(own.frames, scores, strict=True):
                table.write(key, Writer.matrix, matrix)
        job.write_findings()

    def used(self, plan: Plan) -> set[str]:
        return {key for path in plan.files("words.{}") for key in read_pairs(path)}

    def write_results(self, plan: Plan, stage: Path) -> None:
        labelled = self.work / "post_1.scp"
        if self.si_dir and labelled.exists() and read_pairs(labelled).keys().isdisjoint(plan.utt2spk):
            raise NothingDoneError(
                f"{self.si_dir}: no usable utterance in common with {self.data}; give a decode of that"
            )
        super().write_results(plan, stage)
        plan.join(stage, "lat")
        self.write_transforms(plan, stage)
