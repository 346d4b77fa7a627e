"""Learn a speaker space from transcribed recordings. It needs the host extra, and no Kaldi.

Usage: kaldi-kev train-space [options] MODEL CORPUS SPACE-OUT

MODEL and CORPUS are as for enrol, whose --space takes the result.
"""

import logging
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev import methods
from kaldi_kev.adapt.space import trainable
from kaldi_kev.audio.options import CorpusOptions
from kaldi_kev.audio.train_space import learn_space
from kaldi_kev.cli.parser import Call
from kaldi_kev.cli.shared import TRAINED_HELP
from kaldi_kev.core.options import option
from kaldi_kev.kaldi.streams import check_output

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class TrainSpaceOptions(CorpusOptions):
    """The flags of `train-space` that every method shares."""

    method: str = option(methods.DEFAULT, TRAINED_HELP)


def main(call: Call) -> None:
    options = call.options(TrainSpaceOptions)
    settings = call.values(trainable(options.method).Options, f"Options of {options.method}")
    model, corpus, path = call.arguments(3)
    check_output(path)
    space = learn_space(Path(model), Path(corpus), options, options.method, settings)
    space.save(path)
    logger.info("Wrote the %s space of %d speakers to %s", space.method, len(space.speakers), path)
