"""What starting from the other speakers of a corpus is worth: `enrol`'s folders with `--cohort` and without.

Every speaker is enrolled, and every so many are decoded. Run it in a recipe folder.
"""

import shutil

import kaldi_kev
from kaldi_kev.core.arrays import Array
from tools.results.recognition import Trial, arguments


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sentences", type=int, default=1, help="that each speaker is enrolled on")
    parser.add_argument("--first", type=int, help="another number for the first speaker alone")
    parser.add_argument("--every", type=int, default=1, help="decode only every so many speakers")
    parser.add_argument("--group", type=int, help="enrol the speakers as corpora of this many")
    given = parser.parse_args()
    trial, errors = Trial(given), {}
    everyone, size = trial.speakers, given.group or len(trial.speakers)
    trial.speakers = everyone[:: given.every]
    for condition, cohort in {"alone": False, "from the cohort": True}.items():
        counts: dict[str, Array] = {}
        for place in range(0, len(everyone), size):
            group = [name for name in everyone[place : place + size] if cohort or name in trial.speakers]
            amounts = dict.fromkeys(group, given.sentences) | {everyone[place]: given.first or given.sentences}
            keys = [key for name in group for key in trial.spare[name][: amounts[name]]]
            corpus, out = trial.corpus(f"{condition} {place}", keys), trial.work / "models"
            kaldi_kev.enrol(trial.exp.path, corpus, out, lang=trial.lang, transform=True, cohort=cohort, num_threads=1)
            counts |= {name: trial.errors_of_folder(name, out / name) for name in group if name in trial.speakers}
            shutil.rmtree(out)
        errors[condition] = [counts[name] for name in trial.speakers]
    trial.report(errors)


if __name__ == "__main__":
    main()
