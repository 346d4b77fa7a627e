"""Compare settings of EDT training on reference speakers who are left out of it, each adapted on one sentence.

Run it in a recipe folder. Each --setting is a string of options for kaldi-kev train-edt, such as
--setting='--num-eigenvoices=8 --num-realignments=0'. The experiment folder gives the alignments.
"""

import argparse
import subprocess
from pathlib import Path

from recognition import Trial, arguments

from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.space import open_space
from kaldi_kev.audio.aligner.decoder import UNSCORED, SearchOptions
from kaldi_kev.audio.aligner.recogniser import Recogniser
from kaldi_kev.core.arrays import Array


def run(*command: object) -> None:
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)


def adapted_errors(trial: Trial, folder: Path) -> list[Array]:
    """Count each speaker's errors with the EDT model in `folder`, after their first spare sentence."""
    recogniser = Recogniser(folder, folder / "graph", SearchOptions(), UNSCORED, trial.lang)
    model = trial.exp.final_model
    estimator, errors = Estimator(model, open_space(folder / "final.space")), []
    for name in trial.speakers:
        key = trial.spare[name][0]
        features = trial.features(trial.spare[name])[key]
        speech = LabelledSpeech(model, name).add(*recogniser.align(model, features, trial.data.text[key]))
        errors.append(trial.errors(name, estimator.adapt(speech).model.gmm.log_likelihoods))
    return errors


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--setting", action="append", required=True, help="the first is the one to beat")
    parser.add_argument("--size", nargs=2, default=["632", "4800"], metavar=("LEAVES", "GAUSSIANS"))
    parser.set_defaults(speakers=31, scales="0.1", beam=8.0)
    given = parser.parse_args()
    trial, errors = Trial(given), {}
    others, data = trial.work / "others", trial.work / "data"
    others.write_text("".join(f"{name}\n" for name in trial.scored if name not in trial.speakers))
    run("utils/subset_data_dir.sh", "--spk-list", others, given.data, data)
    for number, setting in enumerate(given.setting):
        folder = trial.work / f"edt{number}"
        run("kev/train_edt.sh", "--nj", 1, "--edt-opts", setting, *given.size, data, given.lang, given.exp, folder)
        run("utils/mkgraph.sh", given.lang, folder, folder / "graph")
        errors[setting] = adapted_errors(Trial(argparse.Namespace(**vars(given) | {"exp": folder})), folder)
    trial.report(errors)


if __name__ == "__main__":
    main()
