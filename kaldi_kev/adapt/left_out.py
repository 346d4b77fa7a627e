"""The models of a decode's last pass, whose means for `final.mdl` are learnt without the utterances that they score.

Means that are adapted to an utterance's own labels repeat the errors in them. The wary prior avoids that by learning
little. But the errors in a speaker's other utterances are mere noise, so from those the trusting prior can learn how
the speaker says each sound. tools/trial_last_model.py measures what the constants here are worth.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.speaker import MIN_SAT_FRAMES, AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import Scorer, SpeakerModel
from kaldi_kev.core.stats import Speech, Stats, accumulate, total
from kaldi_kev.methods import fmllr

RUNS = 5  # into which a speaker's utterances are cut, unless their pieces are more
_HALF_SHARE_FRAMES = 150.0  # The SI model still remembers every label, so it soon gives way in the merge.


def _other_pieces(speaker: AdaptingSpeaker, piece: LabelledSpeech) -> Stats:
    """Give the sums, for the fMLLR model, over all of a speaker's speech but `piece`."""
    system, whole = speaker.system, speaker.stats.fmllr
    assert whole is not None and speaker.transform is not None
    if math.isclose(piece.frames, speaker.stats.means.frames, rel_tol=1e-4):
        return Stats.empty(system.fmllr_model.gmm.dim)
    own = AdaptingSpeaker(system, speaker.name, speaker.round - 1).accumulate(piece).fmllr
    parts = [sums.about(system.fmllr_model.gmm, speaker.transform) for sums in (whole, own) if sums]
    return total([parts[0], *(part.scaled(-1) for part in parts[1:])])


def _model(speaker: AdaptingSpeaker, estimator: Estimator, stats: Stats) -> SpeakerModel:
    return speaker.merged_with(estimator.adapt_to(speaker.name, stats).model.gmm, _HALF_SHARE_FRAMES)


def scorers(
    speaker: AdaptingSpeaker, piece: LabelledSpeech, keys: Sequence[str]
) -> Iterator[tuple[Sequence[str], Scorer]]:
    """Cut the utterances `keys` of one piece into runs, and yield each run with its scorer for the last pass.

    `piece` has the labels that the speaker's last round learnt from. Where too little speech would be left without a
    run, the run gets the speaker's usual scorer.
    """
    gmm = speaker.system.fmllr_model.gmm
    if not (keys and speaker.gains_from_transform) or speaker.transform is None:
        yield keys, speaker.scorer
        return
    moved = {
        key: fmllr.behind(speaker.transform, one) for (key, _), one in zip(piece.labels, piece.utterances, strict=True)
    }
    count = min(max(round(RUNS * piece.frames / speaker.stats.means.frames), 1), len(keys))
    runs = [keys[place * len(keys) // count : (place + 1) * len(keys) // count] for place in range(count)]
    with np.errstate(all="ignore"):
        elsewhere = _other_pieces(speaker, piece)
        labelled = ([moved[key] for key in run if key in moved] for run in runs)
        sums = [accumulate(gmm, Speech.join(own)) if own else Stats.empty(gmm.dim) for own in labelled]
    estimator = speaker.fmllr_estimator.with_prior(unsupervised=False)
    for place, run in enumerate(runs):
        rest = total([elsewhere, *sums[:place], *sums[place + 1 :]])
        if estimator.method.acoustics.speech_frames(rest) < MIN_SAT_FRAMES:
            yield run, speaker.scorer
        else:
            yield run, _model(speaker, estimator, rest).log_likelihoods
