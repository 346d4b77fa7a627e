"""`kev/align.sh`, and what the other steps that align have in common with it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from kaldi_kev.adapt.settings import ALIGNMENT_BEAM, ALIGNMENT_SCALE, RETRY_BEAM, SELF_LOOP_SCALE, Task
from kaldi_kev.adapt.speaker_model import SpeakerModel, UtteranceScores, refined_alignment
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import option
from kaldi_kev.kaldi.folders.experiment import MODELS, TREE_FILES, read_transforms, require
from kaldi_kev.kaldi.fst import fst_bytes
from kaldi_kev.kaldi.posteriors import read_alignment, write_alignment
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.kaldi.tables import Lookup, TableWriter, read_table
from kaldi_kev.steps.adapting import Adapting, if_unadapting
from kaldi_kev.steps.jobs import Job
from kaldi_kev.steps.step import Plan, Variables
from kaldi_kev.steps.survey import Survey

_SCALES = f"--transition-scale=1.0 --acoustic-scale={ALIGNMENT_SCALE} --self-loop-scale={SELF_LOOP_SCALE}"


@dataclass(frozen=True, kw_only=True)
class Aligning(Adapting):
    """A step that aligns transcripts, first with the SI model and then behind each speaker's transform."""

    task: ClassVar = Task.ALIGN
    filled_in: ClassVar[tuple[str, ...]] = ("beam", "retry_beam", "scale_opts")

    num_threads: int = option(
        1, "", least=1, most=1024, ignored=lambda _: "the jobs of this step use one core each; raise --nj"
    )
    models_dir: str = option("", "", ignored=if_unadapting)
    scale_opts: str = option(_SCALES, "")
    beam: float = option(ALIGNMENT_BEAM, "", above=0)
    retry_beam: float = option(
        RETRY_BEAM,
        "",
        least=0,
        ignored=lambda step: 0 < step.retry_beam <= step.beam and "it is no wider than --beam, so nothing is retried",
    )
    careful: bool = option(False, "")
    boost_silence: float = option(
        1.0, "", above=0, ignored=lambda step: not step.pause and f"{step.lang} has no optional silence"
    )

    @cached_property
    def pause(self) -> int:
        """The phone of optional silence; 0 if there is none."""
        return (*self.lang_folder.phone_list("optional_silence"), 0)[0]

    @property
    def why_no_adapting(self) -> str:
        is_idle = self.task is Task.ALIGN and self.fmllr_update_type == "none"
        return "with --fmllr-update-type none, nothing is adapted" if is_idle else ""

    @property
    def uses_final_model(self) -> bool:
        """Whether the passes after the first use final.mdl. As in Kaldi, an alignment's do even with no transform."""
        return self.task is Task.ALIGN or self.system.has_transforms

    @property
    def last_stage(self) -> int:
        return 2 * self.settings.rounds + 2

    @property
    def kept_stages(self) -> int:
        return 2

    def needs_transforms(self, stage: int) -> bool:
        return stage > 1 and (self.last_stage - stage) % 2 == 1 and stage < self.last_stage

    def check(self) -> None:
        if self.models_dir and not self.store:
            if Path(self.models_dir, "models.scp").exists():
                raise KevError(
                    f"{self.models_dir}: it has models but no profiles, which alignment needs; "
                    "run kev/adapt.sh with --profiles true"
                )
            raise KevError(
                f"{self.models_dir}: it has no profiles; give a store, or a folder of kev/adapt.sh --profiles true"
            )
        super().check()
        require(self.lang_folder.path / "phones/disambig.int")
        # Reading these checks them.
        _ = self.folder.tree, self.lang_folder.oov, self.lang_folder.lexicon(self.folder.final_model)

    def survey(self, survey: Survey) -> None:
        survey.check_text(self.lang_folder, align_all=self.task is Task.ALIGN, can_decode=self.can_decode)
        super().survey(survey)
        for name in self.speakers:
            if self.store and name not in survey.plan.profiles:
                survey.account.remark(name, "Speakers with no profile in --models-dir, adapted on this speech alone")

    @property
    def can_decode(self) -> bool:
        """Whether utterances without a transcript can be labelled too."""
        return False

    def prepare_jobs(self) -> None:
        if self.lang_folder.is_graph:
            write_file(self.work / "L.fst", fst_bytes(self.lang_folder.lexicon(self.folder.final_model)))
        if self.system.starts_coarse:
            self.folder.si_model.with_gmm(self.system.first_gmm).save(self.work / "coarse.mdl")

    def variables(self, plan: Plan) -> Variables:
        work, is_coarse = f"{self.plain_dir}/split", self.system.starts_coarse
        return super().variables(plan) | {
            "first_model": f"{work}/coarse.mdl" if is_coarse else self.folder.si_path,
            "first_pass_beam": self.beam * (self.system.tuning.coarse_beam if is_coarse else 1),
            "final_model": self.folder.final_path if self.uses_final_model else self.folder.si_path,
            "tree": self.folder.path / "tree",
            "lexicon": f"{work}/L.fst" if self.lang_folder.is_graph else self.lang_folder.path / "L.fst",
            "retry_beam": self.retry_beam if self.retry_beam > self.beam else 0,
            "boosted_phones": self.pause if self.pause and self.boost_silence != 1 else "",
            "has_untranscribed": bool(plan.untranscribed),
        }

    def used(self, plan: Plan) -> set[str]:
        return {key for path in plan.files("ali.{}.gz") for key, _ in read_table(f"ark:{path}", read_alignment)}

    def write_folder(self, plan: Plan, stage: Path, *archives: str) -> None:
        """Write what Kaldi's next stage reads from a folder of alignments or lattices."""
        self.copy_set_up(stage, *MODELS, *TREE_FILES)
        plan.join(stage, "fsts", *archives)
        self.write_transforms(plan, stage)

    def run_transforms(self, job: Job) -> None:
        """Write each speaker's transform, behind which Kaldi aligns them with final.mdl."""
        table = job.table("trans")
        for own in job.speakers():
            job.write_transform(table, own.name, job.adapted(own).transform)
        job.write_findings()

    def run_refine(self, job: Job) -> None:
        """Write the alignments of the last pass, with their boundaries refined by the model that made them."""
        table = job.enter_context(TableWriter("ark:-"))
        alignments = job.enter_context(Lookup(f"ark:{self.work}/ali_{job.round}.{job.number}.gz", read_alignment))
        transforms = (
            read_transforms([self.work / f"trans.{job.number}"]) if job.round > 1 and self.uses_final_model else {}
        )
        model = self.folder.final_model if transforms else self.folder.si_model
        for own in job.speakers():
            scorer = SpeakerModel(model.gmm, transforms.get(own.name)).log_likelihoods
            for key in own.frames:
                ids = alignments.take(key)
                if ids is None:
                    continue
                if getattr(self, "refine", True):
                    scores = UtteranceScores(scorer, own.features(key))
                    ids = refined_alignment(ids, model.transitions, scores, job.raw_features(key))
                table.write(key, write_alignment, ids)


@dataclass(frozen=True, kw_only=True)
class Align(Aligning):
    """Stage 0 compiles graphs and stage 1 aligns. Round N adapts at 2N and aligns at 2N + 1. The last stage refines."""

    result = "ali.1.gz"
    last_options = ("refine",)

    refine: bool = option(True, "")
    use_graphs: bool = option(False, "", ignored=lambda _: "the graphs are compiled again, which is quick")

    def write_results(self, plan: Plan, stage: Path) -> None:
        self.write_folder(plan, stage, "ali")
