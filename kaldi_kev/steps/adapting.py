"""What the steps that adapt have in common: options, checks, and the work of their jobs."""

from __future__ import annotations

import dataclasses
import logging
import pickle
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from kaldi_kev import methods
from kaldi_kev.adapt.cohort import Cohort
from kaldi_kev.adapt.files.profiles import (
    SUFFIX,
    check_store,
    cohort_of_store,
    profile_path,
    stored_speakers,
    write_profile,
)
from kaldi_kev.adapt.labelling import chunks
from kaldi_kev.adapt.profile import Profile
from kaldi_kev.adapt.searches import label_search
from kaldi_kev.adapt.settings import FMLLR_FORMS, ROUNDS, Settings, Task
from kaldi_kev.adapt.space import open_space, takes_space
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from kaldi_kev.adapt.tuning import TUNED, Search
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import Rules, build, changed, convert, option, parse_values, report_unused, unused_in
from kaldi_kev.core.outputs import OutputFolder, file_name, make_folder, require_whole
from kaldi_kev.kaldi.folders.experiment import SPACES, read_transforms, transforms_in
from kaldi_kev.kaldi.fst import read_header
from kaldi_kev.kaldi.streams import open_output, read_object, write_file
from kaldi_kev.kaldi.tables import TableWriter, read_pairs
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps.jobs import Job
from kaldi_kev.steps.step import OF_COMMANDS, STORE, Plan, Step, Variables, link
from kaldi_kev.steps.survey import Survey

logger = logging.getLogger(__name__)


def search_flags(search: Search, min_active: int = 200) -> list[str]:
    """Spell a search as the options of Kaldi's decoders, whose own `min_active` is the default."""
    return [
        f"--acoustic-scale={search.scale}",
        f"--beam={round(search.beam, 4)}",
        f"--lattice-beam={search.lattice_beam}",
        f"--max-active={search.max_active}",
        f"--min-active={min(min_active, search.max_active - 1)}",
    ]


def if_unadapting(step: Adapting) -> str:
    return step.why_no_adapting


def _without_space(step: Adapting) -> str:
    if step.why_no_adapting:
        return step.why_no_adapting
    if not any(map(step.folder.file, SPACES)):
        return f"{step.folder.path} has no space"
    if not takes_space(step.system.method.name):
        return f"{step.system.method.name} takes no space"
    return "--adapt-opts names the space" if "space" in step.inner_options and not step.folder.has_two_models else ""


@dataclass(frozen=True, kw_only=True)
class Adapting(Step):
    """A step that adapts to speakers. A script that lacks one of these options leaves it at its default."""

    task: ClassVar[Task]

    num_iters: int = option(0, "0 for the task's usual number", least=1, most=100, ignored=if_unadapting)
    method: str = option("", "", ignored=if_unadapting)
    use_space: bool = option(True, "", ignored=_without_space)
    cohort: bool = option(True, "", ignored=lambda step: step.why_no_cohort)
    fmllr_update_type: str = option(FMLLR_FORMS[0], "", choices=FMLLR_FORMS)
    keep_suspects: bool = option(False, "", ignored=if_unadapting)
    models_dir: str = option("", "")
    profiles: bool = option(False, "")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.transform_dir and self.store:
            raise UsageError("--transform-dir: profiles hold speech without those transforms; leave it out")

    @property
    def settings(self) -> Settings:
        rounds = self.num_iters or ROUNDS[self.task]
        return Settings(self.task, rounds, fmllr_form=self.fmllr_update_type, keeps_suspects=self.keep_suspects)

    def defaults(self) -> Variables:
        return {"num_iters": self.settings.rounds, "fmllr_update_type": self.fmllr_update_type} | super().defaults()

    @cached_property
    def system(self) -> AdaptableSystem:
        """The system that is adapted. Making it checks the method's options, and costs little."""
        given = self.inner_options_but(OF_COMMANDS)
        path, named = (convert(name, given.pop(name, ""), str) for name in ("space", "method"))
        method = MethodConfig.of(self.folder, self.method or named, open_space(path) if path else None, self.use_space)
        kind = methods.find(method.name).Options
        method = dataclasses.replace(method, options=parse_values(kind, given))
        build(kind, method.options, method.name)
        # A profile is labelled speech, from which one round makes a model.
        settings = self.settings
        if self.store and not settings.rounds:
            settings = dataclasses.replace(settings, task=Task.ENROL, rounds=1)
        return AdaptableSystem.of(self.folder, self.lang_folder.silence_phones, method, settings)

    @cached_property
    def store(self) -> Path | None:
        """The folder of profiles that --models-dir is or has."""
        places = (Path(self.models_dir), Path(self.models_dir, STORE)) if self.models_dir else ()
        return next(filter(stored_speakers, places), None)

    @cached_property
    def speakers(self) -> list[str]:
        """The data folder's speakers, whether or not they have any usable speech."""
        return sorted(set(self.data_folder.utt2spk.values()))

    @property
    def why_no_adapting(self) -> str:
        """Why the method has nothing to do in this run; empty if it has."""
        return ""

    @property
    def why_no_cohort(self) -> str:
        """Why this run's speakers cannot start from what the others share; empty if they can."""
        return self.why_no_adapting or self.system.why_no_cohort

    @property
    def has_cohort(self) -> bool:
        return self.cohort and not self.why_no_cohort

    @property
    def keeps_profiles(self) -> bool:
        return self.profiles

    def unused_inner_options(self, method: str = "") -> Rules:
        yield from super().unused_inner_options(method)
        yield OF_COMMANDS, "it is an option of the command, and the step takes only the method's"
        if self.why_no_adapting:
            yield " ".join(self.inner_options), self.why_no_adapting
        yield from self.system.si_estimator.unused()

    def _report_spaces(self) -> None:
        """Say what becomes of the spaces in the model's folder."""
        method = self.system.method
        if takes_space(method.name) and not method.si_space:
            logger.info(
                "Adapting without a speaker space: %s has none for this model, and kev/train.sh makes one",
                self.folder.path,
            )
        used = {Path(space.name) for space in (method.si_space, method.fmllr_space) if space}
        for name in filter(self.folder.file, SPACES):
            path = self.folder.path / name
            if path not in used and self.task is not Task.ALIGN:
                taken = method.si_space.name if method.si_space else "no space"
                logger.info("Not using %s: the means are adapted by %s, with %s", path, method.name, taken)

    def check(self) -> None:
        if self.models_dir:
            require_whole(Path(self.models_dir))
        if self.method or self.method_opts:  # Making the estimator refuses what goes against the space.
            report_unused(self.inner_options, list(self.unused_inner_options(self.method)), "in --adapt-opts")
        report_unused(changed(self), unused_in(self))
        if self.use_space and not self.why_no_adapting:
            self._report_spaces()

    def survey(self, survey: Survey) -> None:
        if self.transform_dir:
            folder = Path(self.transform_dir)
            survey.check_transforms(transforms_in(folder), self.folder.final_model.gmm.dim, folder)
        if self.store:
            faults = check_store(self.store, self.system, self.speakers, self.data_folder.feature_kind)
            for name in self.speakers:
                if name in faults:
                    survey.account.remark(name, f"Speakers whose profile is not used, since {faults[name]}")
                elif (path := profile_path(self.store, name)).is_file():
                    survey.plan.profiles[name] = str(path)
            if faults and not survey.plan.profiles:
                raise next(iter(faults.values()))

    def inputs(self) -> dict[str, list[Path]]:
        return {"the speaker spaces": [self.folder.path / name for name in SPACES if self.use_space]}

    def units(self, speaker: str, frames: Mapping[str, int], plan: Plan) -> Iterator[tuple[str, list[str]]]:
        return ((speaker, keys) for keys in chunks(frames, set(plan.untranscribed)))

    def variables(self, plan: Plan) -> Variables:
        has_others = self.store or len(self.speakers) > 1
        return {"has_cohort": bool(has_others and self.has_cohort), "shares_speakers": bool(plan.jobs_of_shared)}

    @property
    def graph_folder(self) -> Path:
        """The folder with the graph that decodes, if the step has one."""
        return self.lang_folder.path

    @cached_property
    def graph_states(self) -> int:
        return read_object(self.graph_folder / "HCLG.fst", read_header).num_states

    def label_variables(self, last: Search | None, given: Search) -> Variables:
        """Name the program that decodes, and the options of the passes that only give labels."""
        labels = label_search(self.graph_states, last, given)
        # Kaldi's plain decoder slows down as its pool of memory gets shuffled; this one starts afresh each utterance.
        # With 0 threads it works in its main one. Pruning the lattice less often costs only memory.
        threads = f"--num-threads={self.num_threads if self.num_threads > 1 else 0}"
        scale = f"--acoustic-scale={labels.scale}"
        best_path = ["|", "lenient", "lattice-1best", scale, "ark:-", "ark:-"]
        return {
            "decoder": ["latgen-faster-mapped-parallel", threads, "--prune-interval=250", "--allow-partial=true"],
            "lattice_post": ["lattice-to-post", scale],
            "label_output": ["ark:-", *(best_path if self.graph_states >= TUNED.large_graph else ())],
            "label_search": search_flags(labels, min_active=50),
        }

    def earlier_results(self, out: OutputFolder) -> list[str]:
        """List the profiles that are ours. A store of the user's own may stay, unless ours is to take its place."""
        names = [f"{STORE}/{path.name}" for path in stored_speakers(out.path / STORE).values()]
        return [name for name in names if self.keeps_profiles or name in out.record.names()]

    def write_results(self, plan: Plan, stage: Path) -> None:
        if self.keeps_profiles:
            make_folder(stage / STORE)
            link(stored_speakers(self.work / STORE).values(), stage / STORE)

    def _composed_transforms(self, plan: Plan, job: int) -> dict[str, Array]:
        """Compose a job's transforms towards final.mdl: any of --transform-dir, and then ours."""
        ours = read_transforms(plan.files("trans.{}", [job]))
        if not (plan.transformed and ours):
            return ours
        given = read_transforms(plan.files("{}/trans.ark", [job]))
        composed = {}
        for key, name in read_pairs(self.work / f"{job}/utt2trans").items():
            own = key if getattr(self, "per_utt", False) else plan.utt2spk[key]  # who was adapted to
            first = np.eye(ours[own].shape[1])
            first[: len(given[name]), : given[name].shape[1]] = given[name]
            composed[own if name == plan.utt2spk[key] else key] = (ours[own] @ first).astype(np.float32)
        return composed

    def write_transforms(self, plan: Plan, stage: Path) -> None:
        """Write trans.JOB. A speaker who is shared among our jobs has the same transform in each."""
        for number, jobs in enumerate(plan.jobs_of_splits, 1):
            found = {key: one for job in jobs for key, one in self._composed_transforms(plan, job).items()}
            write_file(stage / f"trans.{number}", b"")
            with TableWriter(f"ark:{stage}/trans.{number}") as table:
                for key, matrix in found.items():
                    table.write(key, Writer.matrix, matrix)

    # The work of the jobs. `kaldi-kev step NAME` calls `run_NAME`.

    def run_accumulate(self, job: Job) -> None:
        """Leave the sums over this job's chunks of the speakers who are spread over several jobs."""
        with open_output(self.work / f"sums_{job.round}.{job.number}") as output:
            for own in job.speakers():
                if own.name in job.plan.jobs_of_shared:
                    speaker = AdaptingSpeaker(self.system, own.name, job.round - 1, start=job.profile(own).start)
                    for stats in own.accumulated(speaker):
                        output.write(pickle.dumps((own.name, stats)))
        job.write_findings("shared")

    def run_cohort(self, job: Job) -> None:
        """Leave where each speaker starts in the last round, and a line about that for the console."""
        speakers = job.plan.utterances

        def sample(name: str, members: int) -> SpeakerStats:
            return job.whole_speaker(name).sample(AdaptingSpeaker(self.system, name), members)

        cohort = (
            cohort_of_store(self.store, self.system, speakers)
            if self.store
            else Cohort.learn(self.system, speakers, sample)
        )
        path = self.work / f"cohort_{self.settings.rounds}"
        for fold in range(self.system.tuning.folds):
            write_file(f"{path}.{fold}", pickle.dumps(cohort.starts.get(fold)))
        write_file(path, pickle.dumps(cohort.folds))
        write_file(self.work / "cohort_said", cohort.describe(speakers, "--cohort false"))

    def run_profiles(self, job: Job) -> None:
        """Write each speaker's profile, with the last labels. One who is shared among jobs belongs to the first."""
        for name in job.plan.speakers(job.number):
            if job.plan.is_first_job(job.number, name):
                profile = Profile(self.system, name)
                own = job.whole_speaker(name)
                profile.receive(own, self.data_folder.feature_kind, self.cmvn.get(name))
                speaker = AdaptingSpeaker(self.system, name)
                for chunk in own.chunks(speaker):
                    profile.keep(own, own.label_chunk(speaker, chunk))
                write_profile(self.work / STORE / file_name(name, SUFFIX), profile)
