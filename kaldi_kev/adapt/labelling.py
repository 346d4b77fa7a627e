"""From the alignments of transcribed speech to the labels that a round learns from.

The rule is the same whether Kaldi's programs aligned the speech or our own aligner did.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.suspects import Fit, judge
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError

K = TypeVar("K")
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class AlignedFrames:
    """The frames of an utterance that may be learnt from, and how well its transcript fits."""

    features: Array
    ids: Array  # transition-ids
    fit: Fit


def label_piece(
    speaker: AdaptingSpeaker, utterances: Mapping[K, AlignedFrames], *, is_first_pass: bool
) -> tuple[LabelledSpeech, dict[K, Fit]]:
    """Collect the speech of one piece that is to be learnt from, and say which of its utterances are suspect.

    Suspects are found in the first pass, before anything is learnt. A later pass brings those verdicts along.
    """
    fits = [one.fit for one in utterances.values()]
    verdicts = dict(zip(utterances, judge(fits) if is_first_pass else fits, strict=True))
    labelled = LabelledSpeech(speaker.system.si_model, speaker.name)
    for key, one in utterances.items():
        try:
            if speaker.trusts(verdicts[key]) and len(one.ids):
                labelled.add(one.features, one.ids)
        except BadUtteranceError as error:
            logger.warning("Skipping utterance %s: %s", key, error)
    return labelled, verdicts
