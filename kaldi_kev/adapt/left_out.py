"""The models of a decode's last pass, whose means for `final.mdl` are learnt without the utterances that they score.

Means that are adapted to an utterance's own labels repeat the errors in them. The wary prior avoids that by learning
little. But the errors in a speaker's other utterances are mere noise, so from those the trusting prior can learn how
the speaker says each sound. An utterance's own labels set only one offset of its features, which has too few numbers
to remember them. tools/trial_last_model.py measures what the constants here are worth.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.speaker import MIN_SAT_FRAMES, AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import Scorer, SpeakerModel
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.stats import Speech, Stats, accumulate, total
from kaldi_kev.methods import fmllr

RUNS = 5  # into which a speaker's utterances are cut, unless their pieces are more
_STEP = 1.6  # A decoder picks labels that suit the model, so they understate how far the speaker is from it.
_OFFSET_PRIOR_FRAMES = 100.0  # of speech, from which an utterance gets half of its most likely offset


def _other_pieces(speaker: AdaptingSpeaker, piece: LabelledSpeech) -> Stats:
    """Give the sums, for the fMLLR model, over all of a speaker's speech but `piece`."""
    system, whole = speaker.system, speaker.stats.fmllr
    assert whole is not None and speaker.transform is not None
    if math.isclose(piece.frames, speaker.stats.means.frames, rel_tol=1e-4):
        return Stats.empty(system.fmllr_model.gmm.dim)
    own = AdaptingSpeaker(system, speaker.name, speaker.round - 1).accumulate(piece).fmllr
    parts = [sums.about(system.fmllr_model.gmm, speaker.transform) for sums in (whole, own) if sums]
    return total([parts[0], *(part.scaled(-1) for part in parts[1:])])


def _for_utterance(model: SpeakerModel, utterance: Speech | None, silent: Array) -> SpeakerModel:
    """Add to the transform what sets one utterance's speech apart from the speaker's others, such as its loudness."""
    if utterance is None or model.transform is None:
        return model
    with np.errstate(all="ignore"):
        stats = accumulate(model.gmm, fmllr.behind(model.transform, utterance.where(~silent[utterance.pdfs])))
        precisions = model.gmm.inv_vars[stats.index]
        likeliest = (precisions * stats.sums).sum(axis=0) / (stats.counts @ precisions)
    if not np.isfinite(likeliest).all():  # It has no speech.
        return model
    transform = model.transform.copy()
    transform[:, -1] -= likeliest * stats.frames / (stats.frames + _OFFSET_PRIOR_FRAMES)
    return SpeakerModel(model.gmm, transform)


def scorers(
    speaker: AdaptingSpeaker, piece: LabelledSpeech, keys: Sequence[str]
) -> Iterator[tuple[Sequence[str], Scorer]]:
    """Yield the utterances `keys` of one piece in order, alone or in groups, with their scorers for the last pass.

    `piece` has the labels that the speaker's last round learnt from. It is cut into runs, which share their means.
    Where too little speech would be left without a run, the run gets the speaker's usual scorer.
    """
    gmm = speaker.system.fmllr_model.gmm
    if not (keys and speaker.gains_from_transform) or speaker.transform is None:
        yield keys, speaker.scorer
        return
    utterances = {key: one for (key, _), one in zip(piece.labels, piece.utterances, strict=True)}
    count = min(max(round(RUNS * piece.frames / speaker.stats.means.frames), 1), len(keys))
    runs = [keys[place * len(keys) // count : (place + 1) * len(keys) // count] for place in range(count)]
    with np.errstate(all="ignore"):
        elsewhere = _other_pieces(speaker, piece)
        labelled = ([utterances[key] for key in run if key in utterances] for run in runs)
        moved = (fmllr.behind(speaker.transform, Speech.join(own)) if own else None for own in labelled)
        sums = [accumulate(gmm, speech) if speech else Stats.empty(gmm.dim) for speech in moved]
    estimator = speaker.fmllr_estimator.with_prior(unsupervised=False).with_step(_STEP)
    for place, run in enumerate(runs):
        rest = total([elsewhere, *sums[:place], *sums[place + 1 :]])
        if estimator.method.acoustics.speech_frames(rest) < MIN_SAT_FRAMES:
            yield run, speaker.scorer
        else:
            model = speaker.merged_with(estimator.adapt_to(speaker.name, rest).model.gmm)
            for key in run:
                yield [key], _for_utterance(model, utterances.get(key), speaker.system.acoustics.silent).log_likelihoods
            del model  # Its memory serves the next one.
