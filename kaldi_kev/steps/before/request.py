"""What a step was asked to do: its arguments, and those of its options that need judgement."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev import methods
from kaldi_kev.adapt.files.profiles import stored_speakers
from kaldi_kev.adapt.settings import (
    ALIGNMENT_BEAM,
    ALIGNMENT_SCALE,
    FMLLR_FORMS,
    RETRY_BEAM,
    ROUNDS,
    SELF_LOOP_SCALE,
    SILENCE_WEIGHT,
    Settings,
    Task,
)
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import build, option, parse_values
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.options import read_options, split_options

STEPS = ("train", "train_edt", "adapt", "align", "align_lats", "decode")
STORE = "profiles"  # the folder of a step's profiles
_TASKS = {"adapt": Task.ENROL, "align": Task.ALIGN, "align_lats": Task.ALIGN, "decode": Task.DECODE}
_SCALES = f"--transition-scale=1.0 --acoustic-scale={ALIGNMENT_SCALE} --self-loop-scale={SELF_LOOP_SCALE}"
_GRAPH_SCALES = f"--transition-scale=1.0 --self-loop-scale={SELF_LOOP_SCALE}"  # align_lats.sh has --acoustic-scale.
# Options that the scripts deal with: how jobs run, scoring, those that they ignore, and the parts of `method_opts`.
_OF_SCRIPTS = (
    *("cmd", "skip_scoring", "scoring_opts", "adapt_model", "max_fmllr_jobs", "parallel_opts"),
    *("adapt_opts", "train_opts", "edt_opts", "num_eigenvoices"),
)


@dataclass(frozen=True, kw_only=True)
class Request:
    """A step's arguments and options. Its script says what each means, and leaves empty those with a default here."""

    step: str = option("", "", choices=STEPS)
    dir: str = option("", "")
    plain_dir: str = option("", "A name for `dir` that is safe in a command line")
    data: str = option("", "")
    src_dir: str = option("", "The folder with the model")
    lang: str = option("", "The lang folder, or the graph's")
    nj: int = option(1, "", least=1, most=100000)
    stage: int = option(0, "")
    num_threads: int = option(1, "", least=1, most=1024)
    num_iters: int = option(0, "0 for the task's usual number", least=1, most=100)
    method: str = option("", "")
    method_opts: str = option("", "")
    use_space: bool = option(True, "")
    cohort: bool = option(True, "")
    transform_dir: str = option("", "")
    model: str = option("", "")
    final_model: str = option("", "")
    iter: str = option("", "")
    alignment_model: str = option("", "")
    models_dir: str = option("", "")
    profiles: bool = option(False, "")
    graph: str = option("", "")
    si_dir: str = option("", "")
    per_utt: bool = option(False, "")
    exact: bool = option(False, "")
    whole_models: bool = option(False, "")
    transform: bool = option(False, "")
    keep_suspects: bool = option(False, "")
    use_graphs: bool = option(False, "")
    refine: bool = option(True, "")
    fmllr_update_type: str = option(FMLLR_FORMS[0], "", choices=FMLLR_FORMS)
    silence_weight: float = option(SILENCE_WEIGHT, "", least=0, most=1)
    boost_silence: float = option(1.0, "", above=0)
    acwt: float = option(0.0, "This and the decoder's other options are 0 unless they are given", above=0)
    label_acwt: float = option(0.0, "", least=0)
    beam: float = option(ALIGNMENT_BEAM, "", above=0)
    lattice_beam: float = option(0.0, "", above=0)
    acoustic_scale: float = option(ALIGNMENT_SCALE, "", above=0)
    final_beam: float = option(0.0, "", above=0)
    generate_ali_from_lats: bool = option(False, "")
    first_beam: float = option(0.0, "", least=0)
    retry_beam: float = option(RETRY_BEAM, "", least=0)
    max_active: int = option(0, "", least=2)
    first_max_active: int = option(0, "", least=2)
    scale_opts: str = option(_SCALES, "This and the next two go straight to Kaldi's programs")
    careful: bool = option(False, "")
    decode_extra_opts: str = option("", "")

    @classmethod
    def parse(cls, words: Iterable[str]) -> Request:
        """Make a request from `name=value` words."""
        given = (word.partition("=") for word in words)
        texts = {name: text for name, _, text in given if text and name not in _OF_SCRIPTS}
        if texts.get("step") == "align_lats":
            texts.setdefault("scale_opts", _GRAPH_SCALES)
        request = build(cls, parse_values(cls, texts), "the step")
        if request.step == "decode" and "beam" not in texts:
            return dataclasses.replace(request, beam=0.0)
        if request.step != "train" or request.method:
            return request
        return dataclasses.replace(request, method=request.inner_options().get("method") or methods.DEFAULT)

    def inner_options(self) -> dict[str, str | None]:
        """Read the options in --adapt-opts, --train-opts or --edt-opts, and in a --config file there, as text."""
        given = split_options(self.method_opts.split())
        return read_options(config) | given if (config := given.pop("config", None)) else given

    def __post_init__(self) -> None:
        if any(character in self.dir for character in ",|\n"):
            raise UsageError(f"{self.dir}: Kaldi cannot name tables under this folder; avoid commas and | in its name")
        if self.models_dir and self.per_utt:
            raise UsageError("--per-utt: enrolled models are by speaker; leave it out")
        if self.step == "align_lats" and "acoustic-scale" in self.scale_opts:
            raise UsageError("--scale-opts: here they go into the graphs; give --acoustic-scale to the step itself")
        if self.transform_dir and self.store:
            raise UsageError("--transform-dir: profiles hold speech without those transforms; leave it out")
        if self.transform and self.transform_dir:
            raise UsageError(
                "--transform: those of --transform-dir cannot be folded into a model; leave one of them out"
            )

    @property
    def work(self) -> Path:
        """The folder where jobs read and write. Only the last stage touches the results beside it."""
        return Path(self.dir, "split")

    @property
    def task(self) -> Task | None:
        """What the step adapts for; None if it trains."""
        return _TASKS.get(self.step)

    @property
    def aligns(self) -> bool:
        return self.task in (Task.ENROL, Task.ALIGN)

    @property
    def adapts(self) -> bool:
        """Whether the step adapts to speakers, as those that train do not."""
        return self.task is not None

    @property
    def decodes_enrolled(self) -> bool:
        """Whether the step decodes in one pass, with what was learnt earlier."""
        return self.step == "decode" and bool(self.models_dir)

    @property
    def keeps_profiles(self) -> bool:
        """Whether the step writes profiles, which it can only if it learns something of speakers."""
        return self.profiles and not (self.per_utt or self.models_dir)

    @cached_property
    def store(self) -> Path | None:
        """The folder of profiles that --models-dir is or has. A decode prefers models that are already made."""
        folder = Path(self.models_dir)
        if not self.models_dir or (self.decodes_enrolled and (folder / "models.scp").exists()):
            return None
        return next(filter(stored_speakers, (folder, folder / STORE)), None)

    @property
    def label_graph(self) -> Path | None:
        """The graph folder with which adapt.sh can label speech that has no transcript."""
        has_own = self.step == "adapt" and Path(self.lang, "HCLG.fst").exists()
        return Path(self.graph or self.lang) if self.graph or has_own else None

    @property
    def settings(self) -> Settings:
        """How a step that adapts is to go about it. Enrolled models need no round, and only the last pass."""
        task = _TASKS[self.step]
        rounds = 0 if self.decodes_enrolled else self.num_iters or ROUNDS[task]
        return Settings(
            task, rounds, self.refine, self.silence_weight, self.fmllr_update_type, self.keep_suspects, self.exact
        )

    def defaults(self) -> dict[str, str]:
        """Give the values of the options that the script leaves to us."""
        if not self.adapts:
            return {"method": self.method} if self.step == "train" else {}
        names = ["silence_weight", "fmllr_update_type"]
        if self.aligns:
            names = ["beam", "retry_beam", "fmllr_update_type", "scale_opts"]
        if self.step == "align_lats":
            names.append("acoustic_scale")
        values = {"num_iters": self.settings.rounds} | {name: getattr(self, name) for name in names}
        return {name: f"{value:g}" if isinstance(value, float) else str(value) for name, value in values.items()}

    def folder(self) -> ExperimentFolder:
        """Open the models' folder. As in decode_fmllr.sh, --final-model leaves the system its own final.alimdl."""
        model = self.model or self.final_model or (self.iter and Path(self.src_dir, f"{self.iter}.mdl"))
        own = Path(self.src_dir, "final.alimdl")
        keeps_own = self.final_model and not self.model and own.exists()
        return ExperimentFolder(self.src_dir, model, self.alignment_model or (own if keeps_own else ""))
