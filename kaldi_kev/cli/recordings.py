"""The commands that start from recordings, and need no Kaldi."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev import methods
from kaldi_kev.adapt.space import trainable
from kaldi_kev.audio.align import align_corpus
from kaldi_kev.audio.enrol import enrol_corpus
from kaldi_kev.audio.export import export_profile
from kaldi_kev.audio.options import AlignOptions, CorpusOptions, EnrolOptions, ExportOptions
from kaldi_kev.audio.train_space import learn_space
from kaldi_kev.cli.parser import Call
from kaldi_kev.cli.tables import TRAINED_HELP
from kaldi_kev.core.options import option, report_unused
from kaldi_kev.kaldi.streams import check_output

logger = logging.getLogger(__name__)


def align(call: Call) -> None:
    """Write a TextGrid for each recording of a corpus, and say which to check. It needs the host extra, and no Kaldi.

    Usage: kaldi-kev align [options] MODEL CORPUS GRIDS
     e.g.: kaldi-kev align --lexicon=english.dict english.zip recordings grids

    MODEL and CORPUS are as for enrol. GRIDS also gets utterances.csv, with each transcript's score.
    TextGrids that you corrected, in CORPUS or in GRIDS, are kept, and teach the others where you put boundaries.
    """
    options = call.options(AlignOptions)
    model, corpus, grids = map(Path, call.arguments(3))
    align_corpus(model, corpus, grids, options)


def enrol(call: Call) -> None:
    """Write an adapted model for each speaker of a corpus. It needs the host extra, and no Kaldi.

    Usage: kaldi-kev enrol [options] MODEL CORPUS OUT
     e.g.: kaldi-kev enrol --lexicon=english.dict --write-textgrids=grids english.zip recordings adapted

    MODEL is a Kaldi experiment folder, or an MFA model: its zip, or that unpacked.
    CORPUS is a Kaldi data folder; a folder for each speaker, with audio beside .lab, .txt or .TextGrid
    files; or lhotse manifests. OUT gets SPEAKER/, an experiment folder, with a zip for an MFA model;
    or with --output=profile, the small file SPEAKER.profile, which --add=true lets grow.
    """
    options = call.options(EnrolOptions)
    model, corpus, out = map(Path, call.arguments(3))
    if options.output == "zip" and not options.transform:
        report_unused(call.given, [("transform", "a zip gets the transform whenever it can hold one")])
    enrol_corpus(model, corpus, out, options)


def export(call: Call) -> None:
    """Write a speaker's model from their profile, in the form that makes the fewest errors.

    Usage: kaldi-kev export [options] MODEL PROFILE OUT
     e.g.: kaldi-kev export english.zip store/alice.profile alice.zip

    MODEL is the one that the speaker was enrolled with. OUT becomes an experiment folder for Kaldi, with the
    speaker's transform in its final.mat; or an MFA model, if it ends in .zip.
    """
    options = call.options(ExportOptions)
    model, profile, out = map(Path, call.arguments(3))
    export_profile(model, profile, out, options)


@dataclass(frozen=True, kw_only=True)
class TrainSpaceOptions(CorpusOptions):
    """The flags of `train-space` that every method shares."""

    method: str = option(methods.DEFAULT, TRAINED_HELP)


def train_space(call: Call) -> None:
    """Learn a speaker space from transcribed recordings. It needs the host extra, and no Kaldi.

    Usage: kaldi-kev train-space [options] MODEL CORPUS SPACE-OUT

    MODEL and CORPUS are as for enrol, whose --space takes the result.
    """
    options = call.options(TrainSpaceOptions)
    settings = call.values(trainable(options.method).Options, f"Options of {options.method}")
    model, corpus, path = call.arguments(3)
    check_output(path)
    space = learn_space(Path(model), Path(corpus), options, options.method, settings)
    space.save(path)
    logger.info("Wrote the %s space of %d speakers to %s", space.method, len(space.speakers), path)
