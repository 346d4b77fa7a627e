"""Compare ways of making a speaker's last model from the same labels: the fields of `Tuning` that shape it.

Unsupervised, the labels come from the usual two passes. With --transcribed, each speaker is enrolled on their spare
sentences. The speakers should be ones that the system was not trained on. Run it in a recipe folder.
"""

import collections
import dataclasses
from collections.abc import Iterator

import numpy as np
from recognition import Trial, arguments

import kaldi_kev
from kaldi_kev.adapt import left_out
from kaldi_kev.adapt.files.profiles import read_profile
from kaldi_kev.adapt.settings import Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.core.arrays import Array

Counts = Iterator[tuple[str, Array]]  # each condition with one speaker's errors


def unsupervised(trial: Trial) -> Counts:
    system = trial.system(Task.DECODE)
    others = {
        f"{groups} groups, step {step:g}, offset prior {prior:g}": trial.system(
            Task.DECODE, left_out_groups=groups, left_out_step=step, offset_prior_frames=prior
        )
        for groups, step, prior in ((5, 1.6, 100.0), (5, 1.0, 100.0), (5, 1.6, np.inf), (3, 1.6, 100.0))
    }
    for name in trial.speakers:
        speaker, features = AdaptingSpeaker(system, name), trial.features(trial.scored[name])
        for _ in range(system.settings.rounds):
            scorer = speaker.labelling_scorer(trial.graph.num_states)
            labelled = {key: trial.speech(one, trial.graph.label(scorer, one)) for key, one in features.items()}
            speaker = speaker.learn([speaker.accumulate(list(labelled.values()))])
        yield "one model, by the unsupervised prior", trial.errors(name, speaker.model_scorer())
        yield "the transform alone", trial.errors(name, speaker.aligning_scorer())
        for condition, other in others.items():
            scorers = left_out.scorers(dataclasses.replace(speaker, system=other), list(features), labelled)
            yield condition, np.sum([trial.errors(name, scorer, keys=[key]) for key, scorer in scorers], axis=0)


def transcribed(trial: Trial) -> Counts:
    corpus = trial.corpus("data", (key for name in trial.speakers for key in trial.spare[name]))
    store = trial.work / "store"
    kaldi_kev.enrol(trial.exp.path, corpus, store, lang=trial.lang, output="profile", cohort=False, num_threads=1)
    for share, divisions in (0.6, 1), (0.85, 1), (0.85, 3):
        system = trial.system(most_share=share, enrolling_divisions=divisions)
        for name in trial.speakers:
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
