"""The commands that learn a speaker space from Kaldi's tables, and the one that draws it."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_kev import methods
from kaldi_kev.adapt.files.speech import stream_speakers
from kaldi_kev.adapt.space import acoustics_of, open_space, trainable
from kaldi_kev.adapt.space import train as train_space
from kaldi_kev.cli.parser import Call
from kaldi_kev.cli.tables import EMPTY_HELP, SILENCE_HELP, SPK2UTT_HELP, TRAINED_HELP, InputOptions, threads_option
from kaldi_kev.core.account import counted, some
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import option, report_unused, unused_in
from kaldi_kev.core.outputs import claim
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.options import parse_phones
from kaldi_kev.kaldi.streams import check_output, read_lines, write_file
from kaldi_kev.kaldi.tables import is_specifier, read_dict, read_pairs, read_words

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class TrainOptions(InputOptions):
    """The flags of `train` that every method shares."""

    spk2utt: str = option("", SPK2UTT_HELP, ignored=lambda run: run.input == "mdl" and "each model is a speaker")
    input: str = option(
        "post",
        "What POST-RSPEC holds. With stats, accs or mdl (speaker-dependent models), leave FEATS-RSPEC out",
        choices=("post", "ali", "gpost", "stats", "accs", "mdl"),
    )
    allow_empty: bool = option(False, EMPTY_HELP, ignored=lambda _: "a space cannot be learnt from nothing")
    method: str = option(methods.DEFAULT, TRAINED_HELP)
    silence_phones: str = option("", SILENCE_HELP)


def train(call: Call) -> None:
    """Learn a speaker space from reference speakers.

    Usage: kaldi-kev train [options] MODEL FEATS-RSPEC POST-RSPEC SPACE-OUT
       or: kaldi-kev train --input=stats|accs [options] MODEL STATS-RSPEC SPACE-OUT
       or: kaldi-kev train --input=mdl [options] MODEL scp:SPK2MDL SPACE-OUT
    """
    options = call.options(TrainOptions)
    settings = call.values(trainable(options.method).Options, f"Options of {options.method}")
    model, speakers, path = options.open(call)
    if is_specifier(path):
        raise UsageError(f"{path}: a space is one file, not a table; leave out the ark: or scp:")
    report_unused(call.given, unused_in(options))
    check_output(path)
    space = train_space(
        model,
        speakers,
        method=options.method,
        silence_phones=options.silence_phones,
        num_threads=options.num_threads,
        **settings,
    )
    space.save(path)
    logger.info("Wrote the %s space of %d speakers to %s", space.method, len(space.speakers), path)


@dataclass(frozen=True, kw_only=True)
class TrainEdtOptions:
    """The flags of `train-edt` that name its inputs."""

    spk2utt: str = option("", "Rspecifier of speakers' utterances; required")
    silence_phones: str = option("", SILENCE_HELP)
    phone_sets: str = option("", "Phones that share a tree, as in phones/sets.int; by default those that share pdfs")
    extra_questions: str = option("", "More sets of phones to ask about, as in phones/extra_questions.int")
    num_threads: int = threads_option()


def _read_sets(path: str) -> list[list[int]]:
    lines = list(read_lines(path)) if path else []
    if not all(re.fullmatch(r"([0-9]{1,9}(\s+|$))+", line) for line in lines):
        raise KevError(f"{path}: expected phone numbers; give the .int file, not the .txt one")
    return [list(map(int, line.split())) for line in lines]


def train_edt(call: Call) -> None:
    """Train the EDT model: eigencentroids plus delta trees.

    Usage: kaldi-kev train-edt --spk2utt=RSPEC [options] MODEL FEATS-RSPEC ALI-RSPEC OUT-DIR

    MODEL only says what the alignments mean. OUT-DIR gets tree, final.mdl, final.space, final.occs,
    ali.1.gz, num_jobs and edt_info.
    """
    from kaldi_kev.adapt.edt.export import write_folder
    from kaldi_kev.adapt.edt.training import EdtOptions, Trainer, TrainingSet
    from kaldi_kev.adapt.edt.trees import Inventory

    options, settings = call.options(TrainEdtOptions), call.options(EdtOptions, "The model")
    path, features, alignments, folder = call.arguments(4)
    if not options.spk2utt:
        raise UsageError("--spk2utt: EDT needs to know the speakers; give --spk2utt=ark:DATA/spk2utt")
    model, silence = open_model(path), parse_phones(options.silence_phones)
    if not model.transitions.topology.is_hmm:
        raise KevError(f"{path}: its self-loops have pdfs of their own, and EDT has one a state; use another topology")
    tuples = model.transitions.tuples
    groups = acoustics_of(model, silence).phone[tuples[:, 2]]
    sets = _read_sets(options.phone_sets) or [np.unique(tuples[groups == one, 0]).tolist() for one in np.unique(groups)]
    inventory = Inventory(model.transitions, sets, silence, options.phone_sets or path)
    questions = list(map(frozenset, _read_sets(options.extra_questions)))
    with claim(folder) as out:
        out.check("final.mdl")
        speakers = stream_speakers(model, features, alignments, spk2utt=options.spk2utt, input="ali")
        trainer = Trainer(inventory, TrainingSet(inventory, speakers), settings, questions, options.num_threads)
        trainer.run()
        write_folder(trainer, silence, Path(folder))
    logger.info("Wrote the model to %s", folder)


_OTHER_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".pdf", ".eps")


@dataclass(frozen=True, kw_only=True)
class DrawOptions:
    """The flags of `draw-space`."""

    colour_by: str = option("", "A table such as spk2gender or spk2age, with a word or a number for each speaker")
    color_by: str = option("", "The same")


def _values(table: str, speakers: Sequence[str]) -> dict[str, str]:
    """Read the speakers' values from a file or an rspecifier, and count those who have none."""
    if is_specifier(table):
        pairs = {key: " ".join(words) for key, words in read_dict(table, read_words).items()}
    else:
        pairs = read_pairs(table)
    values = {name: pairs[name] for name in speakers if pairs.get(name)}
    if not values:
        raise KevError(
            f"{table}: it has no value for any of the space's speakers ({some(speakers)}); "
            "give a table of the data that the space was trained on, with 'speaker value' on each line"
        )
    if missing := [name for name in speakers if name not in values]:
        logger.warning("%s has no value for %d of %d speakers: %s", table, len(missing), len(speakers), some(missing))
    if others := sorted(pairs.keys() - set(speakers)):
        logger.info("Ignoring %s of %s, not in the space: %s", counted(len(others), "speaker"), table, some(others))
    return values


def draw_space(call: Call) -> None:
    """Draw a speaker space: its eigenvalues, and its reference speakers on the first two eigenvoices.

    Usage: kaldi-kev draw-space [--colour-by=TABLE] SPACE SVG-OUT
     e.g.: kaldi-kev draw-space --colour-by=data/train/spk2gender exp/tri1_kev/final.space space.svg

    In a browser, point at a dot to see who it is.
    """
    from kaldi_kev.evaluation.charts import picture

    options = call.options(DrawOptions)
    source, target = call.arguments(2)
    if options.colour_by and options.color_by:
        raise UsageError("--colour-by and --color-by: they are the same option; give one of them")
    if target.lower().endswith(_OTHER_PICTURES) and not target.startswith("|"):
        raise UsageError(f"{target}: the picture is SVG; give a name that ends in .svg")
    space, table = open_space(source), options.colour_by or options.color_by
    values = _values(table, space.speakers) if table else {}
    write_file(target, picture(space, values, Path(table).name.rpartition(":")[2]))
    logger.info("Drew %s into %s", counted(len(space.speakers), "speaker"), target)
