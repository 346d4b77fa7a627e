"""Profiles: the errors of speakers enrolled in two runs and in one, their size, and the time to export one.

The first run has three of a speaker's ten sentences. Run it in a recipe folder.
"""

import shutil
from pathlib import Path

from measuring import KEV, measure
from recognition import Trial, arguments

import kaldi_kev
from kaldi_kev.audio.export import export_profile
from kaldi_kev.audio.options import ExportOptions
from kaldi_kev.core.arrays import Array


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
    largest = max(store.glob("*.profile"), key=lambda path: path.stat().st_size)
    cost = measure([*KEV, "export", "--cohort=false", trial.exp.path, largest, trial.work / "exported"])
    print(f"The largest profile has {largest.stat().st_size / 1e6:.2f} MB. Its export takes {cost.cpu:.1f} s of CPU.")


if __name__ == "__main__":
    main()
