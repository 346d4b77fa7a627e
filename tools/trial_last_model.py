"""Compare ways of making a speaker's last model from the same labels: the constants of `speaker` and `left_out`.

Unsupervised, the labels come from the usual two passes. With --transcribed, each speaker is enrolled on their spare
sentences. The speakers should be ones that the system was not trained on. Run it in a recipe folder.
"""

import collections
from collections.abc import Iterator
from unittest import mock

import numpy as np
from recognition import Trial, arguments

import kaldi_kev
from kaldi_kev.adapt import left_out
from kaldi_kev.adapt import speaker as constants
from kaldi_kev.adapt.files.profiles import read_profile
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import SpeakerModel
from kaldi_kev.core.arrays import Array
from kaldi_kev.kaldi.posteriors import Posterior

Counts = Iterator[tuple[str, Array]]  # each condition with one speaker's errors


def unsupervised(trial: Trial) -> Counts:
    system = trial.system(Settings.usual(Task.DECODE))
    for name in trial.speakers:
        speaker, features = AdaptingSpeaker(system, name), trial.features(trial.scored[name])
        for round in range(system.settings.rounds):
            piece = LabelledSpeech(system.si_model, name)
            for key, matrix in features.items():
                labels = Posterior.from_alignment(trial.graph.label(speaker.scorer, matrix, round))
                piece.add_utterance(key, matrix, labels, key, key)
            speaker.learn([speaker.accumulate(piece)])
        yield "one model, by the wary prior", trial.errors(name, speaker.scorer)
        alone = SpeakerModel(system.fmllr_model.gmm, speaker.transform)
        yield "the transform alone", trial.errors(name, alone.log_likelihoods)
        for count, step, prior in (5, 1.6, 100.0), (5, 1.0, 100.0), (5, 1.6, np.inf), (3, 1.6, 100.0):
            with mock.patch.multiple(left_out, RUNS=count, _STEP=step, _OFFSET_PRIOR_FRAMES=prior):
                runs = left_out.scorers(speaker, piece, list(features))
                errors = np.sum([trial.errors(name, scorer, keys=keys) for keys, scorer in runs], axis=0)
            yield f"{count} runs, step {step:g}, offset prior {prior:g}", errors


def transcribed(trial: Trial) -> Counts:
    corpus = trial.corpus("data", (key for name in trial.speakers for key in trial.spare[name]))
    store, system = trial.work / "store", trial.system()
    kaldi_kev.enrol(trial.exp.path, corpus, store, lang=trial.lang, output="profile", cohort=False, num_threads=1)
    for name in trial.speakers:
        for share, divisions in (0.6, 1), (0.85, 1), (0.85, 3):
            with mock.patch.multiple(constants, _MOST_SHARE=share, _ENROLLING_DIVISIONS=divisions):
                scorer = read_profile(store / f"{name}.profile", system).speaker().model_scorer()
            yield f"share up to {share}, {divisions} divisions", trial.errors(name, scorer)


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--transcribed", action="store_true")
    given = parser.parse_args()
    trial, errors = Trial(given), collections.defaultdict(list)
    for condition, counts in (transcribed if given.transcribed else unsupervised)(trial):
        errors[condition].append(counts)
    trial.report(errors)
