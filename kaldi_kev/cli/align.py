"""Write a TextGrid for each recording of a corpus, and say which to check. It needs the host extra, and no Kaldi.

Usage: kaldi-kev align [options] MODEL CORPUS GRIDS
 e.g.: kaldi-kev align --lexicon=english.dict english.zip recordings grids

MODEL and CORPUS are as for enrol. GRIDS also gets utterances.csv, with each transcript's score.
TextGrids that you corrected, in CORPUS or in GRIDS, are kept, and teach the others where you put boundaries.
"""

from pathlib import Path

from kaldi_kev.audio.align import align_corpus
from kaldi_kev.audio.options import AlignOptions
from kaldi_kev.cli.parser import Call


def main(call: Call) -> None:
    options = call.options(AlignOptions)
    model, corpus, grids = map(Path, call.arguments(3))
    align_corpus(model, corpus, grids, options)
