"""The work of `kaldi-kev evaluate`: its options, and the comparison that they ask for."""

from __future__ import annotations

import contextlib
import dataclasses
import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kaldi_kev import methods
from kaldi_kev.adapt.settings import ROUNDS, Task
from kaldi_kev.adapt.space import SpeakerSpace, acoustics_of, open_space
from kaldi_kev.audio.aligner.decoder import UNSCORED, SearchOptions
from kaldi_kev.audio.aligner.recogniser import Recogniser
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import changed, convert, option, report_unused, unused_in
from kaldi_kev.core.outputs import claim
from kaldi_kev.evaluation import scores
from kaldi_kev.evaluation.contenders import TWO_PASS, UNADAPTED, Contender
from kaldi_kev.evaluation.protocol import Trial
from kaldi_kev.kaldi.folders.data import DataFolder

_NO_TRAINING = "no space is trained"
_NO_LIST = "there is no adaptation list"


class Comparison(NamedTuple):
    """What decides whether an option of `evaluate` does anything."""

    options: EvaluateOptions
    systems: list[Contender]
    lists: Sequence[str]
    trains: bool  # whether any space is trained


@dataclass(frozen=True, kw_only=True)
class EvaluateOptions:
    """The flags of `evaluate`, but for those of the decoder."""

    methods: str = option("", "Systems, separated by commas; by default that of --space, else gp")
    baseline: str = option("unadapted", "The system that paired differences are taken against; it is run too")
    eigenvoices: str = option(
        "",
        "Also run each eigenspace method with these numbers of eigenvoices, such as 1,5,10",
        ignored=lambda run: (
            not any(system.has_eigenvoices for system in run.systems) and "no system of --methods has eigenvoices"
        ),
    )
    train_data: str = option(
        "",
        "The reference speakers' data folder, from which spaces are trained",
        ignored=lambda run: not (run.trains or run.options.space) and _NO_TRAINING,
    )
    ali_dir: str = option(
        "",
        "Their alignments; by default EXP-DIR, and none aligns here",
        ignored=lambda run: not run.trains and _NO_TRAINING,
    )
    space: str = option(
        "",
        "A space to use for its method, in place of training one",
        ignored=lambda run: (
            all(system.space != run.options.space for system in run.systems)
            and "no system of --methods has its method, and no space or training options of its own"
        ),
    )
    graph: str = option("", "The graph folder; by default EXP-DIR/graph")
    lang: str = option(
        "",
        "A lang folder to align with; by default the lexicon in the graph folder",
        ignored=lambda run: (
            (run.options.ali or not run.lists)
            and not (run.trains and run.options.ali_dir == "none")
            and "nothing is aligned here"
        ),
    )
    ali: str = option(
        "",
        "Rspecifier of the adaptation speech's alignments; by default it is aligned here",
        ignored=lambda run: not run.lists and _NO_LIST,
    )
    input: str = option(
        "ali",
        "What --ali holds",
        choices=("ali", "post"),
        ignored=lambda run: (not run.options.ali and "it describes --ali") if run.lists else _NO_LIST,
    )
    transforms: str = option("", "A folder of stored fMLLR transforms, NAME.LIST.trans, to score and to stack on")
    unsupervised: bool = option(False, "Also adapt on the first pass of the scored speech; its LIST is 'unsupervised'")
    num_passes: int = option(
        ROUNDS[Task.DECODE],
        "Rounds of adapting and decoding when unsupervised",
        least=1,
        ignored=lambda run: not run.options.unsupervised and "it is for --unsupervised",
    )
    acoustic_scales: str = option("", "More scales for the last pass, such as 0.05,0.08; each system gets its best")
    ignore_words: str = option(",".join(UNSCORED), "Words that are not scored, separated by commas")
    output_dir: str = option("", "A folder for results.json, results.txt, report.html and errors.svg")
    title: str = option(
        "",
        "The report's title",
        ignored=lambda run: not run.options.output_dir and "there is no report without --output-dir",
    )
    nj: int = option(1, "Processes that decode", least=1, most=1024)


def _systems(options: EvaluateOptions, space: SpeakerSpace | None) -> list[Contender]:
    """List the systems that the options ask to compare. `space` is that of --space."""
    own = space.method if space else None
    named = options.methods.replace(",", " ").split() or [own or methods.DEFAULT]
    plain = [Contender.parse(text) for text in named if text != "none"]
    swept = [
        Contender.parse(f"{system.label}:num-eigenvoices={count}")
        for system in plain
        for count in options.eigenvoices.split(",")
        if count and system.has_eigenvoices
    ]
    systems = {}  # by label, so that each runs once
    is_stored = options.transforms and any(Path(options.transforms).glob(f"{glob.escape(options.baseline)}.*.trans"))
    baseline = [] if is_stored or options.baseline == UNADAPTED.label else [Contender.parse(options.baseline)]
    for system in plain + swept + baseline:
        takes_given_space = space and system.method == own and not system.space and system.can_take(space)
        systems[system.label] = dataclasses.replace(system, space=options.space) if takes_given_space else system
    return list(systems.values())


def _stored_transforms(folder: Path, trial: Trial) -> list[Contender]:
    """Make a system of each NAME that has a file NAME.LIST.trans."""
    endings = [f".{draw.name}.trans" for draw in trial.draws]
    names = {path.name.removesuffix(end) for end in endings for path in folder.glob("*" + glob.escape(end))}
    if not names:
        raise KevError(f"{folder}: it has no transforms for these lists; name them NAME.LIST.trans")
    return [Contender(name, transform=name) for name in sorted(names)]


def evaluate(
    options: EvaluateOptions, search: SearchOptions, exp: str, data: str, scored: str, *lists: str
) -> scores.Row:
    """Compare ways to adapt, and return the results. If there is a folder for the report, write that too.

    `exp` is the experiment folder and `data` the data folder. `scored` and `lists` are files that list its utterances:
    those to decode, and those to adapt on.
    """
    from kaldi_kev.evaluation import results  # It needs the host extra, and --help must not.

    with claim(options.output_dir) if options.output_dir else contextlib.nullcontext():
        if not lists and not options.unsupervised:
            raise UsageError("there is nothing to adapt on; give adaptation lists, or --unsupervised")
        scales = [convert("acoustic_scales", text, float) for text in options.acoustic_scales.split(",") if text]
        if min(scales, default=1) <= 0:
            raise UsageError(f"--acoustic-scales={options.acoustic_scales}: not allowed; give numbers above 0")
        space = open_space(options.space) if options.space else None
        systems = _systems(options, space)
        experiment = Recogniser(
            Path(exp),
            Path(options.graph or Path(exp, "graph")),
            search,
            options.ignore_words.split(","),
            Path(options.lang) if options.lang else None,
        )
        if experiment.system.has_two_models and all(system.label != TWO_PASS for system in systems):
            systems.append(Contender.parse(TWO_PASS))
        trains = bool(options.train_data) and any(system.takes_space and not system.space for system in systems)
        report_unused(changed(options), unused_in(options, Comparison(options, systems, lists, trains)))
        acoustics = acoustics_of(experiment.model(False), experiment.silence_phones)
        for system in systems:
            system.report_unused(acoustics, can_train=bool(options.train_data))
        trial = Trial(experiment, DataFolder(data), scored, lists, options, space)
        if options.transforms:
            systems += _stored_transforms(Path(options.transforms), trial)
        found = results.measure(trial, systems, options.title or f"{exp} on {data}", scales)
        if options.output_dir:
            results.save(found, options.output_dir)
        return found
