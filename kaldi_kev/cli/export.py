"""Write a speaker's model from their profile, in the form that makes the fewest errors.

Usage: kaldi-kev export [options] MODEL PROFILE OUT
 e.g.: kaldi-kev export english.zip store/alice.profile alice.zip

MODEL is the one that the speaker was enrolled with. OUT becomes an experiment folder for Kaldi, with the
speaker's transform in its final.mat; or an MFA model, if it ends in .zip.
"""

from pathlib import Path

from kaldi_kev.audio.export import export_profile
from kaldi_kev.audio.options import ExportOptions
from kaldi_kev.cli.parser import Call


def main(call: Call) -> None:
    options = call.options(ExportOptions)
    model, profile, out = map(Path, call.arguments(3))
    export_profile(model, profile, out, options)
