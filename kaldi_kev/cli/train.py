"""Learn a speaker space from reference speakers.

Usage: kaldi-kev train [options] MODEL FEATS-RSPEC POST-RSPEC SPACE-OUT
   or: kaldi-kev train --input=stats|accs [options] MODEL STATS-RSPEC SPACE-OUT
"""

import logging
from dataclasses import dataclass

from kaldi_kev import methods
from kaldi_kev.adapt.space import train, trainable
from kaldi_kev.cli.parser import Call
from kaldi_kev.cli.shared import SILENCE_HELP, TRAINED_HELP, InputOptions
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import option, report_unused
from kaldi_kev.kaldi.streams import check_output
from kaldi_kev.kaldi.tables import is_specifier

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class TrainOptions(InputOptions):
    """The flags of `train` that every method shares."""

    method: str = option(methods.DEFAULT, TRAINED_HELP)
    silence_phones: str = option("", SILENCE_HELP)


def main(call: Call) -> None:
    options = call.options(TrainOptions)
    settings = call.values(trainable(options.method).Options, f"Options of {options.method}")
    model, speakers, path = options.open(call)
    if is_specifier(path):
        raise UsageError(f"{path}: a space is one file, not a table; leave out the ark: or scp:")
    report_unused(call.given, [("allow_empty", "a space cannot be learnt from nothing")])
    check_output(path)
    space = train(
        model,
        speakers,
        method=options.method,
        silence_phones=options.silence_phones,
        num_threads=options.num_threads,
        **settings,
    )
    space.save(path)
    logger.info("Wrote the %s space of %d speakers to %s", space.method, len(space.speakers), path)
