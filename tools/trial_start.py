"""Compare forms of a cohort's start, by the log-likelihood per frame of speech that was not adapted on.

This tells far smaller differences apart than error rates do. Give it reference speakers, in a recipe folder.
"""

import collections
import dataclasses
from collections.abc import Iterator

import numpy as np
from recognition import Trial, arguments

import kaldi_kev
from kaldi_kev.adapt.cohort import Cohort
from kaldi_kev.adapt.files.profiles import read_profile, stored_speakers
from kaldi_kev.adapt.labelling import learnable
from kaldi_kev.adapt.profile import Profile
from kaldi_kev.adapt.speaker_model import SpeakerModel
from kaldi_kev.adapt.speaker_stats import Start
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.stats import Speech, accumulate
from kaldi_kev.methods.fmllr import behind


def profiles(trial: Trial, system: AdaptableSystem, title: str, keys: list[str]) -> dict[str, Profile]:
    corpus, store = trial.corpus(title, keys), trial.work / f"{title} store"
    kaldi_kev.enrol(trial.exp.path, corpus, store, lang=trial.lang, output="profile", cohort=False, num_threads=1)
    return {name: read_profile(path, system) for name, path in stored_speakers(store).items()}


def log_likelihood(model: SpeakerModel, unseen: Profile) -> float:
    recent, scores = unseen.recent_speech(), list[float]()
    speech = Speech.join(list(learnable(recent.label_chunk(unseen.listener(), recent.frames)).values()))
    speech = speech.where(~unseen.system.acoustics.silent[speech.pdfs])
    transform = unseen.system.identity if model.transform is None else model.transform
    accumulate(model.gmm, behind(transform, speech), scores=scores)
    return float(sum(scores) / speech.weights.sum() + np.linalg.slogdet(transform[:, :-1])[1])


def forms(start: Start | None) -> Iterator[tuple[str, Start | None]]:
    """Cut a start that was learnt without limits down in several ways."""
    yield "alone", None
    yield "only the shift of the SI means", start and Start(start.shift)
    for prior, merge in (700, 4000), (250, 4000), (2000, 4000), (700, 1500), (700, 12000):
        own = start
        if start and (pooled := start.pooled):
            pooled = dataclasses.replace(pooled, prior=pooled.prior.weakened(prior), frames=min(pooled.frames, merge))
            own = Start(start.shift, pooled)
        yield f"{prior} frames as a prior, {merge} in the merge", own


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sentences", type=int, default=1, help="that each speaker is enrolled on")
    parser.add_argument("--every", type=int, default=1, help="score only every so many speakers")
    given = parser.parse_args()
    trial, results = Trial(given), collections.defaultdict(list)
    system = trial.system(pooled_prior_frames=np.inf, pooled_merge_frames=np.inf)
    scored = trial.speakers[:: given.every]
    seen = profiles(trial, system, "seen", [k for name in trial.speakers for k in trial.spare[name][: given.sentences]])
    unseen = profiles(trial, system, "unseen", [key for name in scored for key in trial.scored[name]])
    learnt = Cohort.learn(system, seen, lambda name, members: seen[name].sample(members))
    for name in sorted(seen.keys() & unseen.keys()):
        for form, start in forms(learnt.start(name)):
            seen[name].start = start
            results[form].append(log_likelihood(seen[name].speaker().model, unseen[name]))
    for form, values in results.items():
        gains = np.subtract(values, results["alone"])
        print(f"{form:44}{gains.mean():+.3f} ± {gains.std() / len(gains) ** 0.5:.3f}")


if __name__ == "__main__":
    main()
