"""Everything that a step decides before its first job. Nothing is written until all of it has been checked."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import logging
import re
from pathlib import Path

from kaldi_kev import __version__
from kaldi_kev.adapt.coarse import WIDER_BEAM
from kaldi_kev.adapt.settings import Task
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import KevError
from kaldi_kev.kaldi.folders.data import apply_transform
from kaldi_kev.kaldi.folders.experiment import (
    MODELS,
    SPACES,
    has_raw_fmllr,
    job_files,
    transforms_in,
    was_trained_on_second,
)
from kaldi_kev.kaldi.fst import fst_bytes
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.kaldi.tables import read_table
from kaldi_kev.steps.before import inputs, shares, stages, store
from kaldi_kev.steps.before import plan as state
from kaldi_kev.steps.before.checks import StepInputs
from kaldi_kev.steps.before.output_folder import StepFolder
from kaldi_kev.steps.before.plan import Plan
from kaldi_kev.steps.before.request import Request
from kaldi_kev.steps.before.search import search_options
from kaldi_kev.steps.before.survey import Survey
from kaldi_kev.steps.before.unused import without_cohort

logger = logging.getLogger(__name__)

Variables = dict[str, str | list[str]]

_SAMPLED = 1000  # utterances that tell which features a model was trained on
_COARSE = "coarse.mdl"  # in the work folder: a large model's stand-in for the first alignment


class Planner:
    """Checks a step's inputs, shares its data among jobs, and works out its script's variables."""

    def __init__(self, request: Request, scratch: Path) -> None:
        """Plan `request`, with the folder `scratch` for links. That has a plain name, and lasts as long as the step."""
        self._request, self._scratch, self._links = request, scratch, 0
        self._given = given = StepInputs(request)
        self._lang, self._data, self._system = given.lang, given.data, given.system

    def _plain(self, path: Path | str) -> str:
        """Give a path a name that run.pl and Kaldi's specifiers leave alone: its own, or that of a link to it."""
        if re.fullmatch(r"[A-Za-z0-9_./+][A-Za-z0-9_./+-]*", str(path)) and "JOB" not in str(path):
            return str(path)
        self._links += 1
        link = self._scratch / f"input{self._links}"
        link.unlink(missing_ok=True)
        link.symlink_to(Path(path).resolve())
        return str(link)

    def _check_folders(self) -> None:
        request, own = self._request, Path(self._request.dir)
        folders = [request.data, request.lang, request.graph, request.si_dir, request.models_dir, request.transform_dir]
        if request.step != "decode":
            folders.append(request.src_dir)
        for other in filter(None, folders):
            if own.exists() and Path(other).exists() and own.samefile(other):
                raise KevError(f"{own}: it is also an input; give a new folder")
        if own.exists() and not own.is_dir():
            raise KevError(f"{own}: it is a file; give a new folder")

    def _is_sat(self, survey: Survey) -> bool:
        """Tell whether the model was trained behind the transforms in its folder.

        Its files do not settle that: align_fmllr.sh gives any system transforms, and align_basis_fmllr.sh leaves
        final.alimdl behind.
        """
        system = self._system
        if system.has_two_models:
            return True
        sample = set(itertools.islice(survey.frames, None, None, 1 + len(survey.frames) // _SAMPLED))
        alignments = {
            key: ids
            for path in self._given.alignments
            for key, ids in read_table(f"ark:{path}", read_alignment, sample)
        }
        utterances = (
            (alignments[key], plain, apply_transform(plain, survey.transforms, survey.transform_of[key], key))
            for key, plain in self._data.features(system.pipeline, sample)
        )
        log = system.path / "log" / "align_pass1.1.log"  # Its command names the model of the first pass.
        found = b"alimdl" in log.read_bytes() if log.exists() else was_trained_on_second(system.final_model, utterances)
        verdict = "was trained on such features" if found else "was not trained on such features, so they are not used"
        logger.info("%s has fMLLR transforms but no final.alimdl. Its model %s", system.path, verdict)
        return found

    def _spaces(self, survey: Survey) -> dict[str, tuple[str, bool]]:
        request, system = self._request, self._system
        folder = Path(request.transform_dir or system.path)
        if (
            request.transform_dir
            or job_files(folder, "trans.{}")
            or (has_raw_fmllr(folder) and not system.has_two_models)
        ):
            survey.check_transforms(transforms_in(folder), system.final_model.gmm.dim, folder)
        elif has_raw_fmllr(folder):
            logger.warning("%s: raw fMLLR (raw_trans.N) is not supported, so only final.alimdl gets a space", folder)
        plain = (MODELS[system.has_two_models], False)
        if not survey.transforms:
            return {SPACES[system.has_two_models]: plain}
        if request.transform_dir and not system.has_two_models:
            return {SPACES[0]: (MODELS[0], True)}
        return {SPACES[0]: (MODELS[0], True), SPACES[1]: plain} if self._is_sat(survey) else {SPACES[0]: plain}

    def _survey(self) -> tuple[Plan, Survey]:
        """Go through the data. The plan has no jobs yet."""
        request, system = self._request, self._system
        plan, survey = Plan(request, {}, inputs.options(request)), Survey(self._data, Account())
        survey.check_features(system)
        if request.aligns:
            survey.check_text(self._lang, align_all=request.task is Task.ALIGN, can_decode=bool(request.label_graph))
        if request.task is Task.ENROL:
            self._given.check_label_graph(is_needed=bool(survey.untranscribed))
        if self._given.alignments:
            survey.check_alignments(self._given.alignments)
        if request.step == "train":
            plan.spaces = self._spaces(survey)
        elif request.transform_dir:
            survey.check_transforms(
                transforms_in(folder := Path(request.transform_dir)), system.final_model.gmm.dim, folder
            )
        plan.profiles = {name: path.name for name, path in self._given.profiles.items()}
        for name, error in self._given.unusable_profiles.items():
            survey.account.remark(name, f"Speakers whose profile is not used, since {error}")
        plan.inputs = inputs.contents(request, self._given, survey)
        if request.aligns and request.store and self._given.adaptable:
            store.report_repeats(survey, self._given.profiles, self._given.adaptable)
        return plan, survey

    def _share_out(self, plan: Plan, survey: Survey) -> None:
        """Give the plan its jobs, and write their lists."""
        request, system = self._request, self._system
        divisible = bool(self._given.adaptable and self._given.adaptable.method.can_sum_pieces)
        groups, numbers = shares.divide(survey, request.nj, request.per_utt, divisible), itertools.count(1)
        plan.jobs_of_splits = [[next(numbers) for _ in group] for group in groups]
        own = [share for group in groups for share in group]
        if len(own) < request.nj:
            logger.info("Using %d jobs, not %d: the speech cannot be shared among more", len(own), request.nj)
        jobs_of: dict[str, list[int]] = {}
        for job, share in enumerate(own, 1):
            for name in dict(share):
                jobs_of.setdefault(name, []).append(job)
        plan.jobs_of_shared = {name: jobs for name, jobs in jobs_of.items() if len(jobs) > 1}
        plan.unusable = sorted(set(self._data.utt2spk.values()) - {self._data.utt2spk[key] for key in survey.frames})
        plan.account, plan.unlearnt, plan.transformed = survey.account, survey.unlearnt, bool(survey.transforms)
        plan.raw_dim, plan.untranscribed = survey.raw_dim, survey.untranscribed
        shares.write(survey, own, request.work)
        if request.aligns and self._lang.is_graph:
            write_file(request.work / "L.fst", fst_bytes(self._lang.lexicon(system.final_model)))
        if (adaptable := self._given.adaptable) and adaptable.starts_coarse:
            system.si_model.with_gmm(adaptable.first_gmm).save(request.work / _COARSE)

    def _earlier(self) -> Plan | None:
        """Load the plan of the run that --stage continues; None if there is none that this version can continue."""
        if self._request.stage > 0 and (self._request.work / state.FILE).exists():
            with contextlib.suppress(KevError):
                if (plan := Plan.load(self._request.work)).version == __version__:
                    return plan
        return None

    def _changed_options(self, earlier: Plan, plan: Plan) -> list[str]:
        """Compare two runs. Changed inputs are refused, since they are more often a slip than a wish."""
        if changed := [name for name in plan.inputs if plan.inputs[name] != earlier.inputs.get(name)]:
            raise KevError(
                f"{self._request.dir}: its earlier stages ran on other data: {', and '.join(changed)} changed since; "
                "resume with the same inputs, or start again from --stage 0"
            )
        return [name for name in plan.options if plan.options[name] != earlier.options.get(name)]

    def _start(self, folder: StepFolder) -> tuple[Plan, int] | None:
        """Make the work folder ready, and return the plan and the first stage to run; None if all is done."""
        request, earlier = self._request, self._earlier()
        if not earlier and stages.skips_all(request):
            logger.warning("%s has no record of what its results were made from, so that is not checked", request.dir)
            return None
        self._check_folders()
        self._given.check()
        plan, survey = self._survey()
        folder.spare(inputs.paths(request, self._given))
        changed, stage = self._changed_options(earlier, plan) if earlier else [], 0
        if stages.skips_all(request) and not changed and stages.mark(request, stages.PUBLISHED).exists():
            return None
        # The tables in a work folder name it, so those of a moved or copied one would lead back to where it was.
        if (
            earlier
            and Path(earlier.request.plain_dir).resolve() == Path(request.dir).resolve()
            and folder.keep_scratch()
        ):
            stage = stages.resume(request, changed)
        elif request.stage > 0:
            logger.info("Starting at stage 0, not %d: %s has nothing whole to resume from", request.stage, request.dir)
        if earlier and stage > 0:
            if earlier.request.nj != request.nj:
                logger.info("Keeping the %d jobs of the earlier stages", len(earlier.jobs))
            plan = dataclasses.replace(earlier, request=request, options=plan.options)
        else:
            folder.clear_scratch()
            self._share_out(plan, survey)
        stages.forget_from(request, stage)
        folder.begin()
        plan.save(request.work)
        folder.adopt_scratch()
        return plan, stage

    def _pipes(self, plan: Plan) -> Variables:
        system, share = self._system, f"{self._request.plain_dir}/split/JOB"
        plain = system.pipeline.command(share, self._plain(system.path / "final.mat"))
        last = ["|", "transform-feats", f"--utt2spk=ark:{share}/utt2trans", f"ark:{share}/trans.ark", "ark:-", "ark:-"]
        return {"plain_feats": plain, "feats": plain + last if plan.transformed else plain}

    def _aligning(self) -> Variables:
        request = self._request
        if not request.aligns:
            return {}
        boosted = self._lang.phone_list("optional_silence") if request.boost_silence != 1 else ()
        lexicon = f"{request.plain_dir}/split/L.fst" if self._lang.is_graph else self._lang.path / "L.fst"
        is_coarse = (request.work / _COARSE).exists()
        return {
            "first_model": f"{request.plain_dir}/split/{_COARSE}" if is_coarse else self._plain(self._system.si_path),
            "first_pass_beam": f"{request.beam * WIDER_BEAM:g}" if is_coarse else str(request.beam),
            "has_untranscribed": str(bool(self._given.label_graph)).lower(),
            "graph": self._plain(self._given.label_graph) if self._given.label_graph else "",
            "lexicon": self._plain(lexicon),
            "retry_beam": str(request.retry_beam if request.retry_beam > request.beam else 0),
            "boosted_phones": ":".join(map(str, boosted)),
            "final_model": self._plain(self._system.final_path),
        }

    def _has_cohort(self) -> bool:
        request, system = self._request, self._given.adaptable
        has_others = request.store or len(set(self._data.utt2spk.values())) > 1
        return bool(request.cohort and has_others and system and not without_cohort(request, system))

    def _training(self, plan: Plan) -> Variables:
        if not self._given.alignments:
            return {}
        folder, spaces = self._plain(self._system.path), plan.spaces
        # With both, final.space only corrects what a transform leaves, and the built-in weights do as well there.
        lighter = len(spaces) > 1 and self._request.method == "gp"
        return {
            "ali_files": [f"{folder}/{path.name}" for path in self._given.alignments],
            "spaces": [name.removeprefix("final.") for name in spaces],
            "models": [f"{folder}/{model}" for model, _ in spaces.values()],
            "transformed": [str(sees).lower() for _, sees in spaces.values()],
            "lighter": ["--fit-steps=0" if lighter and sees else "" for _, sees in spaces.values()],
        }

    def run(self) -> Variables:
        """Plan the step, and return the variables for its script."""
        request = self._request
        names: Variables = {"data": self._plain(request.data), "lang": self._plain(request.lang), **request.defaults()}
        with StepFolder(request) as folder:
            folder.recover()
            start = self._start(folder)
        if start is None:
            logger.info("%s is finished, and --stage %d leaves it as it is", request.dir, request.stage)
            return {**names, "stage": "finished"}
        plan, stage = start
        return {
            **names,
            **self._pipes(plan),
            **self._aligning(),
            **search_options(request, has_untranscribed=bool(plan.untranscribed)),
            **self._training(plan),
            "si_dir": request.si_dir and self._plain(request.si_dir),
            "si_jobs": str(len(self._given.lattices)),
            "stage": str(stage),
            "nj": str(len(plan.jobs)),
            "calls": [one.mark for one in stages.stages(request) if one.number >= stage],
            "has_cohort": str(self._has_cohort()).lower(),
            "shares_speakers": str(bool(plan.jobs_of_shared)).lower(),
            "model": self._plain(self._system.si_path),
            "tree": self._plain(self._system.path / "tree"),
            "silence": ":".join(map(str, self._lang.silence_phones)),
        }
