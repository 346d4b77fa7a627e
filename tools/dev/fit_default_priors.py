"""Fit the weights that `gp` uses without a space, on the reference speakers of several systems.

    fit_default_priors.py MODEL STATS-RSPEC SILENCE-PHONES [MODEL STATS-RSPEC SILENCE-PHONES ...]

Statistics come from `kaldi-kev acc-stats`. Every system counts equally. The output is the rows
of kaldi_kev/methods/gp/default_priors.txt.
"""

import functools
import sys

import numpy as np

from kaldi_kev.adapt.files.speech import stream_statistics
from kaldi_kev.adapt.space import acoustics_of, collect
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.options import parse_phones
from kaldi_kev.methods.gp import cross_validation, prior
from kaldi_kev.methods.gp import method as gp
from kaldi_kev.methods.gp.process import Process
from kaldi_kev.methods.layout import Layout
from kaldi_kev.methods.subspace.left_out_speakers import Pool

EPISODES = 300  # from each system


def episodes(model_path: str, stats: str, silence: str) -> list[cross_validation.Planned]:
    model = open_model(model_path)
    acoustics = acoustics_of(model, parse_phones(silence))
    references = collect(model, acoustics, stream_statistics(model, stats), 1)
    layout = Layout(acoustics, acoustics.units("none", with_silence=True))
    process, pool = Process.of_model(layout), Pool(layout, references)
    origin = np.zeros(layout.shape, np.float32)
    found = [
        episode
        for speaker in range(len(references))
        for episode in cross_validation.episodes_of(
            layout, process, pool, origin, functools.partial(references.parts, speaker)
        )
    ]
    return [found[i % len(found)] for i in range(EPISODES)]


def main(arguments: list[str]) -> None:
    if not arguments or len(arguments) % 3:
        sys.exit(__doc__)
    everything = [episode for i in range(0, len(arguments), 3) for episode in episodes(*arguments[i : i + 3])]
    columns = []
    for name, distrust in (("SUPERVISED", 0), ("UNSUPERVISED", gp.DISTRUST)):
        fitted, gain = cross_validation.fit(prior.SUPERVISED, everything, len(everything), distrust)
        print(f"# {name}: gain {gain:.4f}, span {fitted.span[0]:.0f} to {fitted.span[1]:.0f} frames")
        pairs = zip(fitted.levels, fitted.slopes, strict=True)
        columns.append([f"{np.exp(level):9.2g}{slope:9.2f}" for level, slope in pairs])
    for term, supervised, unsupervised in zip(prior.TERMS, *columns, strict=True):
        print(f"{term:<17}{supervised}{unsupervised}")


if __name__ == "__main__":
    main(sys.argv[1:])
