"""Copy a table of adapted models, or turn it into whole .mdl files.

Usage: kaldi-kev copy-models [options] MODEL MODELS-RSPEC MODELS-WSPEC

With --spk2utt, exactly those speakers are written, in byte order. One who is not in the table
gets MODEL, with a warning: gmm-latgen-map would drop their utterances and still exit with 0.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kaldi_kev.cli.parser import Call
from kaldi_kev.cli.shared import OutputOptions
from kaldi_kev.core.errors import KevError, NothingDoneError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.options import option, report_unused
from kaldi_kev.kaldi.models import open_model, read_gmm
from kaldi_kev.kaldi.tables import Lookup, read_spk2utt, read_table

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class CopyModelsOptions(OutputOptions):
    """The flags of `copy-models`."""

    spk2utt: str = option("", "Rspecifier of the speakers to write")


def _entries(source: str, spk2utt: str) -> Iterator[tuple[str, Gmm | None]]:
    if not spk2utt:
        yield from read_table(source, read_gmm)
        return
    names = read_spk2utt(spk2utt)
    with Lookup(source, read_gmm, names) as table:
        yield from ((name, table.take(name)) for name in names)


def main(call: Call) -> None:
    options = call.options(CopyModelsOptions)
    path, source, target = call.arguments(3)
    report_unused(call.given, options.unused())
    model, count = open_model(path), 0
    with options.open(target) as write:
        for name, gmm in _entries(source, options.spk2utt):
            if gmm is None:
                logger.warning("No model for speaker %s: using the unadapted one", name)
            elif gmm.dim != model.gmm.dim or not np.array_equal(gmm.bounds, model.gmm.bounds):
                raise KevError(f"{source}, entry {name!r}: it was not adapted from {path}; adapt that model")
            write(name, model if gmm is None else model.with_gmm(gmm))
            count += 1
        if not count:
            raise NothingDoneError(f"{options.spk2utt or source}: it names no speaker; check the program that wrote it")
    logger.info("Wrote %d models", count)
