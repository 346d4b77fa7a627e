"""`kev/train.sh`, and what `kev/train_edt.sh` has in common with it."""

from __future__ import annotations

import itertools
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_kev import methods
from kaldi_kev.adapt.space import acoustics_of, trainable
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import build, option, parse_values, report_unused, spelt
from kaldi_kev.kaldi.folders.data import apply_transform
from kaldi_kev.kaldi.folders.experiment import (
    MODELS,
    SPACES,
    TREE_FILES,
    has_raw_fmllr,
    job_files,
    transforms_in,
    was_trained_on_second,
)
from kaldi_kev.kaldi.folders.matching import alignment_files
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.tables import read_table
from kaldi_kev.methods.base import Situation
from kaldi_kev.steps.step import OF_LEARNING, Plan, Step, Variables, link
from kaldi_kev.steps.survey import Survey

logger = logging.getLogger(__name__)

_SAMPLED = 1000  # utterances that tell which features a model was trained on


@dataclass(frozen=True, kw_only=True)
class Training(Step):
    """A step that learns from the alignments in `src_dir`, in its last stage."""

    last_options = ("method", "method_opts")

    @cached_property
    def alignments(self) -> list[Path]:
        return alignment_files(self.folder.path, self.folder.final_model)

    def options_of(self, kind: Any, owner: str, passed_over: str) -> Any:
        """Read the options of what is trained, all but those `passed_over`. Refuse now what the last stage would."""
        return build(kind, parse_values(kind, self.inner_options_but(passed_over)), owner)

    def survey(self, survey: Survey) -> None:
        survey.check_alignments(self.alignments)

    def inputs(self) -> dict[str, list[Path]]:
        return {"the alignments": self.alignments}

    def variables(self, plan: Plan) -> Variables:
        return {
            "src_dir": self.folder.path,
            "ali_files": [path.name for path in self.alignments],
            "silence": ":".join(map(str, self.lang_folder.silence_phones)),
        }


@dataclass(frozen=True, kw_only=True)
class Train(Training):
    """Stage 0 indexes the alignments, stage 1 accumulates, and stage 2 learns."""

    result = "final.*space"
    last_stage = 2
    kept_stages = 3

    method: str = option("", "")

    @property
    def chosen(self) -> str:
        return self.method or self.inner_options.get("method") or methods.DEFAULT

    def defaults(self) -> Variables:
        return {"method": self.chosen}

    def check(self) -> None:
        options = self.options_of(
            trainable(self.chosen).Options, self.chosen, f"{OF_LEARNING} method input allow_empty"
        )
        situation = Situation(options, acoustics_of(self.folder.final_model, self.lang_folder.silence_phones))
        report_unused(
            self.inner_options, [*self.unused_inner_options(self.chosen), *situation.unused()], "in --train-opts"
        )

    def _is_sat(self, survey: Survey) -> bool:
        """Tell whether the model was trained behind the transforms in its folder.

        Its files do not settle that: align_fmllr.sh gives any system transforms, and align_basis_fmllr.sh leaves
        final.alimdl behind.
        """
        system = self.folder
        if system.has_two_models:
            return True
        sample = set(itertools.islice(survey.frames, None, None, 1 + len(survey.frames) // _SAMPLED))
        alignments = {
            key: ids for path in self.alignments for key, ids in read_table(f"ark:{path}", read_alignment, sample)
        }
        utterances = (
            (alignments[key], plain, apply_transform(plain, survey.transforms, survey.transform_of[key], key))
            for key, plain in self.data_folder.features(system.pipeline, sample)
        )
        log = system.path / "log" / "align_pass1.1.log"  # Its command names the model of the first pass.
        found = b"alimdl" in log.read_bytes() if log.exists() else was_trained_on_second(system.final_model, utterances)
        verdict = "was trained on such features" if found else "was not trained on such features, so they are not used"
        logger.info("%s has fMLLR transforms but no final.alimdl. Its model %s", system.path, verdict)
        return found

    def survey(self, survey: Survey) -> None:
        """Also decide which spaces to learn: one for each model, on the features that the model wants."""
        super().survey(survey)
        plan = survey.plan
        folder = Path(self.transform_dir or self.folder.path)
        has_two = self.folder.has_two_models
        if self.transform_dir or job_files(folder, "trans.{}") or (has_raw_fmllr(folder) and not has_two):
            survey.check_transforms(transforms_in(folder), self.folder.final_model.gmm.dim, folder)
        elif has_raw_fmllr(folder):
            logger.warning("%s: raw fMLLR (raw_trans.N) is not supported, so only final.alimdl gets a space", folder)
        if not survey.transforms:
            plan.spaces = {SPACES[has_two]: False}
        elif self.transform_dir and not has_two:
            plan.spaces = {SPACES[0]: True}
        else:
            plan.spaces = {SPACES[0]: True, SPACES[1]: False} if self._is_sat(survey) else {SPACES[0]: False}

    def variables(self, plan: Plan) -> Variables:
        second = trainable(self.chosen).second_space if len(plan.spaces) > 1 else {}
        return super().variables(plan) | {
            "spaces": [name.removeprefix("final.") for name in plan.spaces],
            "models": [MODELS[self.folder.has_two_models and not sees] for sees in plan.spaces.values()],
            "transformed": list(plan.spaces.values()),
            "own_opts": [
                " ".join(itertools.starmap(spelt, second.items())) if sees else "" for sees in plan.spaces.values()
            ],
        }

    def write_results(self, plan: Plan, stage: Path) -> None:
        self.copy_set_up(stage, *MODELS, *TREE_FILES)
        for name in plan.spaces:
            link([self.work / name, *plan.files(f"{name.removeprefix('final.')}.{{}}.stats")], stage)
