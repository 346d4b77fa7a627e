"""How much a decoded frame should count beside transcribed ones: `Tuning.decoded_weight`.

Each speaker has three sentences with transcripts, and seven without. Run it in a recipe folder.
"""

import collections

from recognition import Trial, arguments

import kaldi_kev
from kaldi_kev.adapt.files.profiles import read_profile


def main() -> None:
    trial, errors = Trial(arguments(__doc__).parse_args()), collections.defaultdict(list)
    parts = slice(3), slice(3, 10)
    told, untold = ([key for name in trial.speakers for key in trial.spare[name][part]] for part in parts)
    corpus, store = trial.corpus("data", told, untold), trial.work / "store"
    kaldi_kev.enrol(trial.exp.path, corpus, store, lang=trial.lang, add=True, graph=trial.graph.path, num_threads=1)
    for weight in (1e-6, 0.25, 1.0):
        system = trial.system(decoded_weight=weight)
        for name in trial.speakers:
            scorer = read_profile(store / f"{name}.profile", system).speaker().model_scorer()
            errors[f"weight {weight:.2f}"].append(trial.errors(name, scorer))
    trial.report(errors)


if __name__ == "__main__":
    main()
