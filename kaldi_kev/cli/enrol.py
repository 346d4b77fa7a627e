"""Write an adapted model for each speaker of a corpus. It needs the host extra, and no Kaldi.

Usage: kaldi-kev enrol [options] MODEL CORPUS OUT
 e.g.: kaldi-kev enrol --lexicon=english.dict --write-textgrids=grids english.zip recordings adapted

MODEL is a Kaldi experiment folder, or an MFA model: its zip, or that unpacked.
CORPUS is a Kaldi data folder; a folder for each speaker, with audio beside .lab, .txt or .TextGrid
files; or lhotse manifests. OUT gets SPEAKER/, an experiment folder, with a zip for an MFA model;
or with --output=profile, the small file SPEAKER.profile, which --add=true lets grow.
"""

from pathlib import Path

from kaldi_kev.audio.enrol import enrol_corpus
from kaldi_kev.audio.options import EnrolOptions
from kaldi_kev.cli.parser import Call
from kaldi_kev.core.options import report_unused


def main(call: Call) -> None:
    options = call.options(EnrolOptions)
    model, corpus, out = map(Path, call.arguments(3))
    if options.output == "zip" and not options.transform:
        report_unused(call.given, [("transform", "a zip gets the transform whenever it can hold one")])
    enrol_corpus(model, corpus, out, options)
