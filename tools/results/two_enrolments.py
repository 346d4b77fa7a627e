"""Profiles: the errors of speakers enrolled in two runs and in one, and their size.

The first run has three of a speaker's ten sentences. Run it in a recipe folder.
"""

import shutil
from pathlib import Path

import kaldi_kev
from kaldi_kev.audio.export import export_profile
from kaldi_kev.audio.options import ExportOptions
from kaldi_kev.core.arrays import Array
from tools.results.recognition import Trial, arguments


def main() -> None:
    trial, errors = Trial(arguments(__doc__).parse_args()), {}
    for condition, runs in {"at once": [slice(10)], "in two runs": [slice(3), slice(3, 10)]}.items():
        store = trial.work / condition
        for part in runs:
            keys = [key for name in trial.speakers for key in trial.spare[name][part]]
            corpus = trial.corpus(f"{part.start}-{part.stop}", keys)
            kaldi_kev.enrol(trial.exp.path, corpus, store, lang=trial.lang, add=True, num_threads=1)

        def decoded(name: str, store: Path = store) -> Array:
            export_profile(trial.exp.path, store / f"{name}.profile", trial.work / name, ExportOptions(cohort=False))
            counts = trial.errors_of_folder(name, trial.work / name)
            shutil.rmtree(trial.work / name)
            return counts

        errors[condition] = list(map(decoded, trial.speakers))
    trial.report(errors)
    print(f"The largest profile has {max(path.stat().st_size for path in store.glob('*.profile')) / 1e6:.2f} MB.")


if __name__ == "__main__":
    main()
