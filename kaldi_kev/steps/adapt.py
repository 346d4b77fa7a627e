"""`kev/adapt.sh`."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from kaldi_kev.adapt.files.models import INDEX, TRANSFORM_HINT, earlier_speaker_files, folder_name, speaker_files
from kaldi_kev.adapt.settings import Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.tuning import Search
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import option
from kaldi_kev.core.outputs import OutputFolder, make_folder
from kaldi_kev.kaldi.folders.lang import Lang
from kaldi_kev.kaldi.folders.matching import check_graph
from kaldi_kev.kaldi.models import write_gmm
from kaldi_kev.kaldi.streams import read_lines, write_file
from kaldi_kev.kaldi.tables import Lookup, TableWriter, read_pairs, write_pairs
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps.align import Aligning
from kaldi_kev.steps.enrolled import WeightedModel, locations, read_means, read_transformed, write_transformed
from kaldi_kev.steps.jobs import Job
from kaldi_kev.steps.step import Plan, Variables, link

logger = logging.getLogger(__name__)


def _if_not_decoding(step: Adapt) -> str:
    if step.decodes:
        return ""
    return "every utterance has a transcript" if step.can_decode else "there is no graph to decode with"


@dataclass(frozen=True, kw_only=True)
class Adapt(Aligning):
    """Round N labels at stage 2N - 2, and adapts at stage 2N - 1."""

    task: ClassVar = Task.ENROL
    result = "models.scp"
    replaces = ("transform_dir", "base.mdl")
    last_options = ("whole_models", "transform", "cohort", "profiles")

    whole_models: bool = option(False, "")
    transform: bool = option(False, "")
    graph: str = option("", "", ignored=_if_not_decoding)
    first_beam: float = option(0.0, "", least=0, ignored=_if_not_decoding)
    first_max_active: int = option(0, "", least=2, ignored=_if_not_decoding)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.transform and self.transform_dir:
            raise UsageError(
                "--transform: those of --transform-dir cannot be folded into a model; leave one of them out"
            )

    @property
    def graph_folder(self) -> Path:
        return Path(self.graph or self.lang)

    @property
    def can_decode(self) -> bool:
        return bool(self.graph) or Path(self.lang, "HCLG.fst").exists()

    @cached_property
    def decodes(self) -> bool:
        """Whether there are utterances without a transcript, and a graph to label them with."""
        data = self.data_folder
        is_transcribed = (data.path / "text").exists() and data.utt2spk.keys() <= data.text.keys()
        return self.can_decode and not is_transcribed

    @property
    def last_stage(self) -> int:
        return 2 * self.settings.rounds - 1

    @property
    def kept_stages(self) -> int:
        return 1

    def check(self) -> None:
        super().check()
        if self.decodes:
            Lang(self.graph_folder).check_phones(self.folder)
            check_graph(self.graph_folder, self.folder.si_model)

    def inputs(self) -> dict[str, list[Path]]:
        return super().inputs() | {"the graph or lang folder": [self.graph_folder / "HCLG.fst"] if self.decodes else []}

    def variables(self, plan: Plan) -> Variables:
        variables = super().variables(plan)
        if self.decodes:
            given = Search(0.0, self.first_beam, self.first_max_active)
            variables |= self.label_variables(None, given) | {"graph": self.graph_folder}
        return variables

    def run_score_untranscribed(self, job: Job) -> None:
        """Write the log-likelihoods of the utterances that have to be decoded."""
        table = job.enter_context(TableWriter("ark:-"))
        for own in job.speakers():
            if keys := [key for key in own.frames if key in own.untranscribed]:
                scorer = job.adapted(own).labelling_scorer(self.graph_states)
                for key in keys:
                    table.write(key, Writer.matrix, scorer(own.features(key)))
                del scorer  # Its model's memory serves the next one.

    def _own_speakers(self, job: Job) -> Iterator[AdaptingSpeaker]:
        """Adapt to a job's own speakers: those whose first job it is, and in job 1 those with no usable speech."""
        for own in job.speakers():
            if job.plan.is_first_job(job.number, own.name):
                yield job.adapted(own)
        if job.number == 1:
            for name in sorted(self.speakers - job.plan.utterances.keys()):
                yield AdaptingSpeaker(self.system, name, job.round, job.account)

    def run_enrol(self, job: Job) -> None:
        """Write each speaker's models, and list those who gain from their transform."""
        means = job.table("models", "ark,scp")
        transformed = job.table("transformed", "ark,scp")
        weights = job.table("weights", "ark,t")
        transforms = job.table("transforms")
        gaining = []
        for speaker in self._own_speakers(job):
            name, estimate, model = speaker.name, speaker.estimate, speaker.model
            means.write(name, write_gmm, estimate.model.gmm)
            if model.transform is not None:
                transformed.write(name, write_transformed, WeightedModel(model.gmm, model.transform))
            if speaker.transform is not None:
                transforms.write(name, Writer.matrix, speaker.transform)
            if self.system.method.si_space and estimate.weights is not None:
                weights.write(name, Writer.vector, estimate.weights)
            if speaker.gains_from_transform:
                gaining.append(f"{name}\n")
        write_file(self.work / f"gaining.{job.number}", "".join(gaining))
        job.write_findings()

    def used(self, plan: Plan) -> set[str]:
        decoded = read_pairs(self.work / f"post_{self.settings.rounds}.scp") if plan.untranscribed else ()
        return super().used(plan).union(decoded)

    def earlier_results(self, out: OutputFolder) -> list[str]:
        folders = sorted(out.path.glob("speakers/*"))
        files = (name for folder in folders for name in earlier_speaker_files(out, f"speakers/{folder.name}"))
        return [*super().earlier_results(out), *files, f"speakers/{INDEX}"]

    def _write_table(self, plan: Plan, stage: Path, table: str) -> None:
        """Publish the jobs' archives of a table, with their indexes."""
        whole: dict[str, str] = {}
        for script in plan.files(f"{table}.{{}}.scp"):
            link([script.with_suffix(".ark")], stage)
            moved = {key: str(Path(self.dir, Path(place).name)) for key, place in read_pairs(script).items()}
            write_pairs(stage / script.name, moved)
            whole |= moved
        if whole:
            write_pairs(stage / f"{table}.scp", whole)

    def write_results(self, plan: Plan, stage: Path) -> None:
        super().write_results(plan, stage)
        plan.join(stage, "ali")
        write_file(stage / "base.mdl", self.folder.si_path.read_bytes())
        if plan.transformed:
            write_file(stage / "transform_dir", f"{self.transform_dir}\n")
        link([*plan.files("weights.{}"), *plan.files("transforms.{}")], stage)
        self._write_table(plan, stage, "models")
        self._write_table(plan, stage, "transformed")
        if self.whole_models or self.transform:
            self._write_speaker_folders(plan, stage)

    def _write_speaker_folders(self, plan: Plan, stage: Path) -> None:
        means = locations(stage, "models")
        transformed = locations(stage, "transformed") if self.transform else {}
        index = {}
        with Lookup(means, read_means) as plain, Lookup(transformed, read_transformed) as folded:
            for name in means:
                own = Path("speakers", folder_name(name))
                model = folded.take(name) or plain.take(name)
                assert model
                make_folder(stage / own)
                for file, content in speaker_files(
                    self.folder, Path(self.lang), model, plan.raw_dim, self.transform_dir
                ).items():
                    write_file(stage / own / file, content)
                index[name] = str(Path(self.dir, own, "final.mdl"))
        write_pairs(stage / "speakers" / INDEX, index)
        gaining = sum(len(list(read_lines(path))) for path in plan.files("gaining.{}"))
        if gaining and not (self.transform or self.transform_dir):
            logger.info(TRANSFORM_HINT, gaining, "--transform true")
