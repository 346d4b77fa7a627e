"""The models of a decode's last pass, whose means for `final.mdl` are learnt without the utterances that they score.

Means that are adapted to an utterance's own labels repeat the errors in them. But the errors in a speaker's other
utterances are mere noise, so from those a method can learn how the speaker says each sound. An utterance's own labels
set only one offset of its features, which has too few numbers to remember them.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import Scorer, SpeakerModel
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.stats import Speech, Stats, accumulate, total
from kaldi_kev.methods import fmllr


def _other_chunks(speaker: AdaptingSpeaker, own: Sequence[Speech]) -> Stats:
    """Give the sums, for the fMLLR model, over all of a speaker's speech but one chunk's `own`."""
    gmm, whole = speaker.system.fmllr_model.gmm, speaker.stats.fmllr
    assert whole is not None and speaker.transform is not None
    rest = whole.about(gmm, speaker.transform)
    sums = dataclasses.replace(speaker, round=speaker.round - 1, start=None).accumulate(own).fmllr
    return total([rest, sums.about(gmm, speaker.transform).scaled(-1)]) if sums else rest


def _for_utterance(system: AdaptableSystem, model: SpeakerModel, utterance: Speech | None) -> SpeakerModel:
    """Add to the transform what sets one utterance's speech apart from the speaker's others, such as its loudness."""
    if utterance is None or model.transform is None:
        return model
    with np.errstate(all="ignore"):
        spoken = utterance.where(~system.acoustics.silent[utterance.pdfs])
        stats = accumulate(model.gmm, fmllr.behind(model.transform, spoken))
        precisions = model.gmm.inv_vars[stats.index]
        likeliest = (precisions * stats.sums).sum(axis=0) / (stats.counts @ precisions)
    if not np.isfinite(likeliest).all():  # It has no speech.
        return model
    transform = model.transform.copy()
    transform[:, -1] -= likeliest * stats.frames / (stats.frames + system.tuning.offset_prior_frames)
    return SpeakerModel(model.gmm, transform)


def scorers(
    speaker: AdaptingSpeaker, keys: Sequence[str], labelled: Mapping[str, Speech]
) -> Iterator[tuple[str, Scorer]]:
    """Yield the utterances `keys` of one chunk in order, each with its scorer for the last pass.

    `labelled` has what the speaker's last round learnt from. The chunk is cut into groups, which share their means.
    Where too little speech would be left without a group, it gets the speaker's usual scorer.
    """
    system, gmm = speaker.system, speaker.system.fmllr_model.gmm
    if system.settings.exact or not speaker.gains_from_transform or speaker.transform is None:
        yield from ((key, speaker.model_scorer()) for key in keys)
        return
    own = [labelled[key] for key in keys if key in labelled]
    part = sum(float(one.weights.sum()) for one in own) / speaker.stats.means.frames
    count = min(max(round(system.tuning.left_out_groups * part), 1), len(keys))
    groups = [keys[place * len(keys) // count : (place + 1) * len(keys) // count] for place in range(count)]
    sums = [Stats.empty(gmm.dim)] * count
    with np.errstate(all="ignore"):
        elsewhere = sums[0] if math.isclose(part, 1, rel_tol=1e-4) else _other_chunks(speaker, own)
        for place, group in enumerate(groups):
            if speech := [labelled[key] for key in group if key in labelled]:
                sums[place] = accumulate(gmm, fmllr.behind(speaker.transform, Speech.join(speech)))
    for place, group in enumerate(groups):
        rest = total([elsewhere, *sums[:place], *sums[place + 1 :]])
        if system.acoustics.speech_frames(rest) < system.tuning.least_sat_frames:
            yield from ((key, speaker.model_scorer()) for key in group)
            continue
        model = speaker.merged(rest, are_left_out=True)
        for key in group:
            yield key, _for_utterance(system, model, labelled.get(key)).log_likelihoods
        del model  # Its memory serves the next one.
