"""The commands that measure error rates."""

from __future__ import annotations

from pathlib import Path

from kaldi_kev.audio.aligner.decoder import SearchOptions
from kaldi_kev.cli.parser import Call
from kaldi_kev.evaluation.evaluate import EvaluateOptions
from kaldi_kev.evaluation.evaluate import evaluate as compare
from kaldi_kev.evaluation.scores import as_text
from kaldi_kev.kaldi.streams import write_file


def evaluate(call: Call) -> None:
    """Print the error rate by method and amount of speech. It needs no Kaldi programs.

    Usage: kaldi-kev evaluate [options] EXP-DIR DATA-DIR SCORED-LIST [ADAPT-LIST ...]
     e.g.: kaldi-kev evaluate --train-data=data/train --methods=gp,ev:robust,map \\
             exp/tri1 data/dev lists/eval lists/adapt*

    A list has one utterance a line. Lists named NAME.1, NAME.2 and so on are averaged.
    A system is METHOD[:option=value...][+TRANSFORM]. Beside the method's own options there are
    space=FILE, space=none and, for kev, exact. In place of a method, 'steps' is all that kev/adapt.sh and
    kev/decode.sh do, and 'two-pass' is Kaldi's fMLLR, which a SAT system always gets.
    """
    options, search = call.options(EvaluateOptions), call.options(SearchOptions, "Decoding")
    write_file("-", as_text(compare(options, search, *call.arguments(3, 10**6))))


def demo(call: Call) -> None:
    """Adapt a digit recogniser to unseen synthetic voices. It needs the demo extra, and no Kaldi.

    Usage: kaldi-kev demo [options] [OUT-DIR]

    It synthesises connected digits, trains the KEV papers' whole-word model, learns a speaker space,
    enrols new speakers from recordings and decodes. OUT-DIR (by default ./demo) is left as a Kaldi
    recipe folder would be.
    """
    from kaldi_kev.evaluation.demo.run import DemoOptions, run_demo

    options = call.options(DemoOptions)
    run_demo(Path(*call.arguments(0, 1) or ["demo"]), options)
