"""What every step has: its common options, the things that it must say about itself, and its plan."""

from __future__ import annotations

import contextlib
import dataclasses
import gzip
import importlib
import json
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

from kaldi_kev import __version__
from kaldi_kev.adapt.files.models import set_up_files
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import Rules, build, fields_of, option, parse_values
from kaldi_kev.core.outputs import OutputFolder
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import MODELS, SET_UP, SPACES, TREE_FILES, ExperimentFolder
from kaldi_kev.kaldi.folders.lang import Lang
from kaldi_kev.kaldi.options import read_options, split_options
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.streams import fields, open_output, write_file
from kaldi_kev.kaldi.tables import read_dict, read_pairs
from kaldi_kev.steps.survey import Survey

Variables: TypeAlias = dict[str, Any]  # for the script: numbers, texts, paths, truth values, or lists of words

STEPS = ("train", "train_edt", "adapt", "align", "align_lats", "decode")
STORE = "profiles"  # the folder of a step's profiles
# Options of the commands that --adapt-opts and its like may hold, but that are no method's.
OF_LEARNING = "verbose print_args num_threads silence_phones spk2utt"  # which every command that learns has
OF_COMMANDS = f"{OF_LEARNING} allow_empty input write_weights"


def step_named(name: str) -> type[Step]:
    if name not in STEPS:
        raise UsageError(f"{name!r} is not a step; choose one of {', '.join(STEPS)}")
    return getattr(importlib.import_module(f"kaldi_kev.steps.{name}"), name.title().replace("_", ""))


@dataclass(frozen=True, kw_only=True)
class Step(ABC):
    """One run of a step, as its arguments and options describe it.

    The script says what each option means, and leaves empty those whose default is here. Options that concern only
    the script, such as --cmd, are not here at all.
    """

    result: ClassVar[str]  # a pattern for a file that every finished run has
    # The files that an earlier run left, beside the tables of its jobs, and that must not pass for new.
    replaces: ClassVar[tuple[str, ...]] = (*SET_UP, *MODELS, *TREE_FILES, *SPACES, "edt_info")
    filled_in: ClassVar[tuple[str, ...]] = ()  # the options whose values the script gets back
    last_options: ClassVar[tuple[str, ...]] = ()  # the options that change only the last stage

    dir: str = option("", "")
    plain_dir: str = option("", "A name for `dir` that is safe in a command line")
    data: str = option("", "")
    src_dir: str = option("", "The folder with the model")
    lang: str = option("", "The lang folder, or the graph's")
    nj: int = option(1, "", least=1, most=100000)
    stage: int = option(0, "")
    num_threads: int = option(1, "", least=1, most=1024)
    method_opts: str = option("", "What --adapt-opts, --train-opts or --edt-opts holds")
    transform_dir: str = option("", "")

    @classmethod
    def parse(cls, words: Iterable[str]) -> Step:
        """Make a step from the `name=value` words of its script, one of which is `step=NAME`."""
        texts = dict(word.partition("=")[::2] for word in words)
        kind = step_named(texts.get("step", ""))
        given = {name: texts[name] for name in fields_of(kind) if texts.get(name)}
        return build(kind, parse_values(kind, given), "the step")

    def __post_init__(self) -> None:
        if any(character in self.dir for character in ",|\n"):
            raise UsageError(f"{self.dir}: Kaldi cannot name tables under this folder; avoid commas and | in its name")

    @property
    def name(self) -> str:
        return type(self).__module__.rpartition(".")[2]

    @property
    def work(self) -> Path:
        """The folder where jobs read and write. Only the last stage touches the results beside it."""
        return Path(self.dir, "split")

    @cached_property
    def folder(self) -> ExperimentFolder:
        return ExperimentFolder(self.src_dir)

    @cached_property
    def lang_folder(self) -> Lang:
        return Lang(self.lang)

    @cached_property
    def data_folder(self) -> DataFolder:
        return DataFolder(self.data)

    @cached_property
    def cmvn(self) -> dict[str, Array]:
        """Each speaker's CMVN statistics, if the system uses them."""
        return read_dict(f"scp:{Path(self.data, 'cmvn.scp')}", Reader.matrix) if self.folder.pipeline.norm_means else {}

    @cached_property
    def inner_options(self) -> dict[str, str | None]:
        """The options in `method_opts`, and in a --config file there, as text."""
        given = split_options(self.method_opts.split())
        config = given.pop("config", None)
        return read_options(config) | given if config else given

    def inner_options_but(self, names: str) -> dict[str, str | None]:
        """Select the `inner_options` that are not among `names`, which have spaces between them."""
        return {name: text for name, text in self.inner_options.items() if name not in names.split()}

    def unused_inner_options(self, method: str = "") -> Rules:
        """List the `inner_options` that the step sets itself. `method` is its own --method."""
        if method and self.inner_options.get("method") != method:
            yield "method", f"the step has --method {method}"
        yield "silence_phones", "the step takes them from the lang folder"
        yield "num_threads", "give it to the step itself"
        yield "write_weights", "kev/adapt.sh writes them as weights.JOB, and no other step keeps them"
        yield "input allow_empty", "the step feeds its own jobs"

    def defaults(self) -> Variables:
        """Give the values of the options that the script leaves to us."""
        return {name: getattr(self, name) for name in self.filled_in}

    @property
    @abstractmethod
    def last_stage(self) -> int:
        """The number of the script's last stage, as --stage counts."""

    @property
    def kept_stages(self) -> int:
        """How many stages a finished run can resume after. The files of the later ones are removed."""
        return 1

    def first_stage_with(self, name: str) -> int:
        """Give the first stage that the option `name` changes."""
        return self.last_stage if name in self.last_options else 0

    def needs_transforms(self, stage: int) -> bool:
        """Tell whether a stage reads the transforms of the one before, which a later round may have replaced."""
        return False

    @abstractmethod
    def check(self) -> None:
        """See that the inputs and the options fit together, and say which options do nothing."""

    @abstractmethod
    def survey(self, survey: Survey) -> None:
        """Go through whatever the step needs of each utterance beside its features, and fill in the survey's plan."""

    @abstractmethod
    def inputs(self) -> dict[str, list[Path]]:
        """List the files that only this step reads, under names for messages."""

    def units(self, speaker: str, frames: Mapping[str, int], plan: Plan) -> Iterator[tuple[str, list[str]]]:
        """Cut a speaker's utterances into the least parts that a job may have, each with who is adapted to."""
        yield speaker, list(frames)

    def prepare_jobs(self) -> None:
        """Write any further files that the jobs read."""
        return

    @abstractmethod
    def variables(self, plan: Plan) -> Variables:
        """Give the script's own variables. Each `Path` among them gets a name that is safe in a job's command line."""

    def used(self, plan: Plan) -> set[str]:
        """List the utterances that came through the jobs."""
        return set(plan.utt2spk)

    def earlier_results(self, out: OutputFolder) -> list[str]:
        """List the results in subfolders of `out` that must not pass for new."""
        return []

    @abstractmethod
    def write_results(self, plan: Plan, stage: Path) -> None:
        """Make the output files in `stage`, from those of the jobs."""

    def copy_set_up(self, stage: Path, *more: str) -> None:
        for name, content in set_up_files(self.folder, Path(self.lang), *more).items():
            write_file(stage / name, content)


@dataclass
class Plan:
    """What the planner decided. It is kept in the work folder, for the jobs, the last stage and a later resumption."""

    step: Any
    inputs: dict[str, str] = field(default_factory=dict)  # a checksum of each kind of input
    options: dict[str, str] = field(default_factory=dict)  # the value of each option that may change a result
    account: Account = field(default_factory=Account)
    jobs_of_splits: list[list[int]] = field(default_factory=list)  # for each of Kaldi's jobs, ours
    jobs_of_shared: dict[str, list[int]] = field(default_factory=dict)  # the jobs of each speaker who has several
    unlearnt: list[str] = field(default_factory=list)  # utterances that are aligned, but never adapted on
    untranscribed: list[str] = field(default_factory=list)  # utterances that adapt.sh decodes
    profiles: dict[str, str] = field(default_factory=dict)  # each speaker's usable file in the store of --models-dir
    raw_dim: int = 0  # of the data folder's features
    transformed: bool = False  # whether the jobs have transforms
    spaces: dict[str, bool] = field(default_factory=dict)  # to learn, and whether each one's model sees transforms

    def save(self) -> None:
        stored = dataclasses.asdict(self) | {"name": self.step.name, "version": __version__}
        write_file(self.step.work / "plan.json", json.dumps(stored))

    @classmethod
    def load(cls, work: Path) -> Plan:
        with contextlib.suppress(ValueError, TypeError, KeyError):
            raw = json.loads((work / "plan.json").read_bytes())
            if raw.pop("version") == __version__:
                step = step_named(raw.pop("name"))(**raw["step"])
                return cls(**raw | {"step": step, "account": Account(**raw["account"])})
        raise KevError(f"{work / 'plan.json'}: it is damaged, or from another version; run the step from --stage 0")

    @property
    def jobs(self) -> range:
        return range(1, 1 + sum(map(len, self.jobs_of_splits)))

    def files(self, pattern: str, jobs: Iterable[int] | None = None) -> list[Path]:
        """List those files of all jobs, or of some, that exist. In `pattern`, {} stands for the job."""
        paths = (self.step.work / pattern.format(job) for job in (self.jobs if jobs is None else jobs))
        return list(filter(Path.exists, paths))

    def speakers(self, job: int) -> dict[str, list[str]]:
        """Read who a job adapts to, with those of their utterances that it has."""
        return {name: fields(keys) for name, keys in read_pairs(self.step.work / f"{job}/spk2utt").items()}

    @cached_property
    def utterances(self) -> dict[str, dict[str, int]]:
        """All who are adapted to, each with all of their utterances and the job that has each."""
        found: dict[str, dict[str, int]] = {}
        for job in self.jobs:
            for name, keys in self.speakers(job).items():
                found.setdefault(name, {}).update(dict.fromkeys(keys, job))
        return found

    def is_first_job(self, job: int, speaker: str) -> bool:
        """Tell whether a job that has some of a speaker's speech is the first such job, which speaks for them all."""
        return self.jobs_of_shared.get(speaker, [job])[0] == job

    @cached_property
    def utt2spk(self) -> dict[str, str]:
        """The speakers of the utterances that the jobs were given."""
        return {key: name for path in self.files("{}/utt2spk") for key, name in read_pairs(path).items()}

    def join(self, stage: Path, *kinds: str) -> None:
        """Join our jobs' archives `KIND.JOB.gz` into those that Kaldi's split of the data would give."""
        for kind in kinds:
            for number, jobs in enumerate(self.jobs_of_splits, 1):
                with open_output(stage / f"{kind}.{number}.gz") as output:
                    output.write(b"" if jobs else gzip.compress(b"", mtime=0))
                    for path in self.files(f"{kind}.{{}}.gz", jobs):
                        with path.open("rb") as source:
                            shutil.copyfileobj(source, output, 1 << 22)


def link(paths: Iterable[Path], folder: Path) -> None:
    """Copy jobs' files, by hard links where possible: jobs replace their files, and never change them."""
    for path in paths:
        try:
            os.link(path, folder / path.name)
        except OSError:
            shutil.copyfile(path, folder / path.name)
