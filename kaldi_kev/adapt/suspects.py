"""Whether an utterance's transcript is likely to be wrong, judged from its first alignment.

The beam widens until anything aligns, and a likelihood alone says as much about the accent and the model as about
the transcript. So an alignment is placed between two others of the same frames. One takes the best state at every
frame, in any order. The other is a decoy: the same phones, shuffled. A right transcript scores near the first, and a
wrong one no better than the decoy, whatever the model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_kev.adapt.speaker_model import UtteranceScores
from kaldi_kev.adapt.tuning import TUNED, Tuning
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.kaldi.transitions import Transitions
from kaldi_kev.methods.boundaries import best_totals
from kaldi_kev.methods.layout import Acoustics

MISMATCH = "the words do not match the sound"
UNTRANSCRIBED = "there is sound that the transcript lacks"

_PHONES_AT_A_TIME = 100
_LEAST_PHONES = 3  # distinct ones: with fewer, a shuffle changes too little to judge by
_LEAST_STATES = 18  # likewise


@dataclass(frozen=True)
class Fit:
    """How well a transcript fits its sound."""

    score: float  # 0 is a perfect fit, and 1 no better than the same phones shuffled
    reason: str = ""  # what seems wrong, if the score is high; empty if the utterance is too short to judge
    is_suspect: bool = False


def _chains(phones: Sequence[Array], is_spoken: Array) -> Array:
    """List the phones' states in their own order, then reversed and rotated. Pauses keep their places."""
    places = np.flatnonzero(is_spoken)
    chains = []
    for shuffled in (places, places[::-1], np.roll(places, len(places) // 3), np.roll(places, 2 * len(places) // 3)):
        order = np.arange(len(phones))
        order[places] = shuffled
        chains.append(np.concatenate([phones[index] for index in order.tolist()]))
    return np.array(chains)


def measure(ids: Array, scores: UtteranceScores, transitions: Transitions, acoustics: Acoustics, pause: int) -> Fit:
    """Score the transcript behind the alignment `ids`. `pause` is the phone of optional silence."""
    edges = transitions.phone_edges(ids)
    pdfs = transitions.pdf_of[ids]
    is_silent = acoustics.silent[pdfs]
    is_pause = transitions.phone_of[ids] == pause
    lost, lost_by_decoys, lost_in_pauses = 0.0, 0.0, 0.0
    for part in blocks(len(edges) - 1, _PHONES_AT_A_TIME):
        rows = slice(edges[part.start], edges[part.stop])
        starts = edges[part] - edges[part.start]
        used, columns = np.unique(pdfs[rows], return_inverse=True)
        own = scores(rows, used)
        losses = own - own.max(axis=1, keepdims=True)
        losses[(is_silent & ~is_pause)[rows]] = 0  # Noise and unknown words fit any sound equally.
        entered = np.flatnonzero(~transitions.is_loop[ids[rows]])
        phones = np.split(columns[entered], np.searchsorted(entered, starts[1:]))
        true, *decoys = best_totals(losses, _chains(phones, ~is_silent[rows][starts]))
        lost = lost - true
        lost_by_decoys = lost_by_decoys - float(np.mean(decoys))
        lost_in_pauses -= float(losses[np.arange(len(columns)), columns][is_pause[rows]].sum())
    score = float(lost / max(lost_by_decoys, 1e-3))
    # The HMM's own states, since a tree may tie all the states of a phone into one of `acoustics`.
    states = set(zip(acoustics.phone[pdfs[~is_silent]], transitions.state_of[ids[~is_silent]], strict=True))
    if len({phone for phone, _ in states}) < _LEAST_PHONES or len(states) < _LEAST_STATES:
        return Fit(score)
    return Fit(score, UNTRANSCRIBED if 2 * lost_in_pauses > lost else MISMATCH)


def judge(fits: Sequence[Fit], tuning: Tuning = TUNED) -> list[Fit]:
    """Mark the suspects in one chunk of a speaker. An accent raises all of its scores, and so the limit too."""
    scores = [fit.score for fit in fits if fit.reason]
    usual = float(np.median(scores or [0]))
    limit = min(tuning.suspect_slope * usual + tuning.suspect_margin, tuning.always_suspect)
    if usual > tuning.lost_median and len(scores) >= tuning.least_lost:
        limit = tuning.lost_limit
    return [Fit(fit.score, fit.reason, bool(fit.reason) and fit.score > limit) for fit in fits]


def report(scores: dict[str, float], kept: bool, flag: str, account: Account) -> None:
    """Enter the suspects' `scores` in the account, worst first. `flag` is the option that would have `kept` them."""
    fate = "learnt from all the same" if kept else f"aligned but not learnt from (unless {flag})"
    for key in sorted(scores, key=scores.__getitem__, reverse=True):
        account.remark(f"{key} ({scores[key]:.2f})", f"Suspect utterances, whose transcripts fit badly, {fate}")
