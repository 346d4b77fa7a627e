"""Train the EDT model: eigencentroids plus delta trees.

Usage: kaldi-kev train-edt --spk2utt=RSPEC [options] MODEL FEATS-RSPEC ALI-RSPEC OUT-DIR

MODEL only says what the alignments mean. OUT-DIR gets tree, final.mdl, final.space, final.occs,
ali.1.gz, num_jobs and edt_info.
"""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_kev.adapt.edt.export import write_folder
from kaldi_kev.adapt.edt.training import EdtOptions, Trainer, TrainingSet
from kaldi_kev.adapt.edt.trees import Inventory
from kaldi_kev.adapt.files.speech import stream_speakers
from kaldi_kev.adapt.space import acoustics_of
from kaldi_kev.cli.parser import Call
from kaldi_kev.cli.shared import SILENCE_HELP, threads_option
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import option
from kaldi_kev.core.outputs import claim
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.options import parse_phones
from kaldi_kev.kaldi.streams import read_lines

logger = logging.getLogger(__name__)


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


def main(call: Call) -> None:
    options, settings = call.options(TrainEdtOptions), call.options(EdtOptions, "The model")
    path, features, alignments, folder = call.arguments(4)
    if not options.spk2utt:
        raise UsageError("--spk2utt: EDT needs to know the speakers; give --spk2utt=ark:DATA/spk2utt")
    model, silence = open_model(path), parse_phones(options.silence_phones)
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
