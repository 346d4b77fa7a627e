"""The work of `kaldi-kev evaluate`: its options, and the comparison that they ask for."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_kev import methods
from kaldi_kev.adapt.settings import ROUNDS, Task
from kaldi_kev.adapt.space import acoustics_of, open_space
from kaldi_kev.audio.aligner.decoder import UNSCORED, SearchOptions
from kaldi_kev.audio.aligner.recogniser import Recogniser
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import Rules, changed, convert, option, report_unused
from kaldi_kev.evaluation import scores
from kaldi_kev.evaluation.contenders import TWO_PASS, Contender
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.streams import write_file


@dataclass(frozen=True, kw_only=True)
class EvaluateOptions:
    """The flags of `evaluate`, but for those of the decoder."""

    methods: str = option("", "Systems, separated by commas; by default that of --space, else gp")
    eigenvoices: str = option("", "Also run each eigenspace method with these numbers of eigenvoices, such as 1,5,10")
    train_data: str = option("", "The reference speakers' data folder, from which spaces are trained")
    ali_dir: str = option("", "Their alignments; by default EXP-DIR, and none aligns here")
    space: str = option("", "A space to use for its method, in place of training one")
    graph: str = option("", "The graph folder; by default EXP-DIR/graph")
    lang: str = option("", "A lang folder to align with; by default the lexicon in the graph folder")
    ali: str = option("", "Rspecifier of the adaptation speech's alignments; by default it is aligned here")
    input: str = option("ali", "What --ali holds", choices=("ali", "post"))
    transforms: str = option("", "A folder of stored fMLLR transforms, NAME.LIST.trans, to score and to stack on")
    unsupervised: bool = option(False, "Also adapt on the first pass of the scored speech; its LIST is 'unsupervised'")
    num_passes: int = option(ROUNDS[Task.DECODE], "Rounds of adapting and decoding when unsupervised", least=1)
    acoustic_scales: str = option("", "More scales for the last pass, such as 0.05,0.08; each system gets its best")
    ignore_words: str = option(",".join(UNSCORED), "Words that are not scored, separated by commas")
    output_dir: str = option("", "A folder for results.json, results.txt, report.html and errors.svg")
    title: str = option("", "The report's title")
    nj: int = option(1, "Processes that decode", least=1, most=1024)


def _systems(options: EvaluateOptions, own: str | None) -> list[Contender]:
    """List the systems that the options ask to compare. `own` is the method of --space."""
    texts = [text for text in options.methods.replace(",", " ").split() or [own or methods.DEFAULT] if text != "none"]
    for system in map(Contender.parse, list(texts)):
        if system.trains_eigenvoices:
            texts += [f"{system.label}:num-eigenvoices={count}" for count in options.eigenvoices.split(",") if count]
    return [
        dataclasses.replace(system, space=options.space)
        if system.method == own and not system.space and not system.training_options
        else system
        for system in map(Contender.parse, dict.fromkeys(texts))
    ]


def _unused(options: EvaluateOptions, systems: list[Contender], *, has_lists: bool) -> Rules:
    trains = bool(options.train_data) and any(system.takes_space and not system.space for system in systems)
    if not any(system.space == options.space for system in systems):
        yield "space", "no system of --methods has its method, and no space or training options of its own"
    if not any(system.trains_eigenvoices for system in systems):
        yield "eigenvoices", "no system of --methods trains an eigenspace"
    if not trains:
        yield "ali_dir" if options.train_data and options.space else "ali_dir train_data", "no space is trained"
    if not has_lists:
        yield "ali input", "there is no adaptation list"
    if not options.ali:
        yield "input", "it describes --ali"
    if (options.ali or not has_lists) and not (trains and options.ali_dir == "none"):
        yield "lang", "nothing is aligned here"
    if not options.unsupervised:
        yield "num_passes", "it is for --unsupervised"
    if not options.output_dir:
        yield "title", "there is no report without --output-dir"


def evaluate(options: EvaluateOptions, search: SearchOptions, arguments: list[str]) -> dict[str, Any]:
    from kaldi_kev.evaluation import results
    from kaldi_kev.evaluation.protocol import Trial, TrialSetup

    exp, data, scored, *lists = arguments
    if not lists and not options.unsupervised:
        raise UsageError("there is nothing to adapt on; give adaptation lists, or --unsupervised")
    scales = [convert("acoustic_scales", text, float) for text in options.acoustic_scales.split(",") if text]
    if min(scales, default=1) <= 0:
        raise UsageError(f"--acoustic-scales={options.acoustic_scales}: not allowed; give numbers above 0")
    loaded = {options.space: open_space(options.space)} if options.space else {}
    systems = _systems(options, loaded[options.space].method if loaded else None)
    experiment = Recogniser(
        Path(exp),
        Path(options.graph or Path(exp, "graph")),
        search,
        options.ignore_words.split(","),
        Path(options.lang) if options.lang else None,
    )
    if experiment.system.has_two_models and all(system.label != TWO_PASS for system in systems):
        systems.append(Contender.parse(TWO_PASS))
    report_unused(changed(options), _unused(options, systems, has_lists=bool(lists)))
    acoustics = acoustics_of(experiment.model(False), experiment.silence_phones)
    for system in systems:
        system.report_unused(acoustics, can_train=bool(options.train_data))
    plan = TrialSetup(
        train_data=DataFolder(options.train_data) if options.train_data else None,
        ali_dir=None if options.ali_dir == "none" else Path(options.ali_dir or exp),
        input=options.input,
        alignments=options.ali,
        transforms=Path(options.transforms) if options.transforms else None,
        unsupervised=options.unsupervised,
        passes=options.num_passes,
        jobs=options.nj,
        loaded=loaded,
    )
    trial = Trial(experiment, DataFolder(data), scored, lists, plan)
    systems += results.stored_transforms(trial)
    found = results.measure(trial, systems, options.title or f"{exp} on {data}", scales)
    write_file("-", scores.as_text(found))
    if options.output_dir:
        results.save(found, Path(options.output_dir))
    return found
