"""Choosing the channel that a speaker is on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from kaldi_kev.audio.corpus.formats.audio import Audio
from kaldi_kev.audio.corpus.formats.textgrid import Interval
from kaldi_kev.audio.corpus.options import AUTO
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError

_ONE_OF_SEVERAL = "Recordings whose channels differ, of which one was used; --channel chooses another, or mix"
_BY_LOUDNESS = "Conversations in which each speaker got the channel that they are loudest on; --channel says otherwise"
_BY_ORDER = "Conversations whose speakers got the channels in the order of their tiers; --channel says otherwise"

_LOUDER = 2.0  # times the energy, to count as louder
_DEAD = 1e-3  # of the loudest channel's energy
_STEP, _MOST_STEPS = 0.25, 120  # the seconds in one sample of a speaker's speech, and the most samples


def _energies(samples: Array) -> Array:
    return np.square(samples, dtype=np.float64).sum(axis=1) + 1e-10


def _differ(samples: Array) -> bool:
    """Tell whether two channels have sound, and are not copies of one another."""
    alive = samples[(energies := _energies(samples)) > _DEAD * energies.max()]
    return len(alive) > 1 and bool(_energies(alive[1:] - alive[0]).max() > _DEAD * energies.max())


def one_channel(samples: Array, given: int | None, option: str, name: object, account: Account) -> Array:
    """Choose one row of (channels, samples). `given` is the channel that the corpus names; the `option` overrides it.

    By default it is the first, unless another is much louder: one side may be dead, or be another's microphone.
    """
    channel = int(option) if option.isdecimal() and len(samples) > 1 else given
    if option == "mix":
        return samples.mean(axis=0, keepdims=True)
    if channel is None:
        energies = _energies(samples)
        energies[0] *= _LOUDER
        channel = int(energies.argmax())
        if _differ(samples):
            account.remark(f"{name} (channel {channel})", _ONE_OF_SEVERAL)
    if not 0 <= channel < len(samples):
        raise BadUtteranceError(f"its audio has no channel {channel}; channels count from 0")
    return samples[[channel]]


def _sample(audio: Audio, path: Path, own: Sequence[Interval], others: Sequence[Interval]) -> Array:
    """Take (channels, samples) from here and there in the intervals `own`, where none of the `others` overlaps."""
    seconds, (starts, ends) = audio.seconds(path), np.array([one[:2] for one in others]).reshape(-1, 2).T
    steps = np.concatenate([np.arange(max(one.start, 0), min(one.end, seconds) - _STEP, _STEP) for one in own])
    steps = steps[:: 1 + len(steps) // (4 * _MOST_STEPS)]
    free = [time for time in steps.tolist() if not ((starts < time + _STEP) & (ends > time)).any()]
    parts = [audio.read(path, time, time + _STEP)[0] for time in free[:: 1 + len(free) // _MOST_STEPS]]
    return np.hstack([np.zeros((audio.channels(path), 0)), *parts])


def of_speakers(
    audio: Audio, path: Path, speech: Mapping[str, Sequence[Interval]], option: str, account: Account
) -> dict[str, int]:
    """Find the channel of each speaker in a conversation, given when each talks; none if they share the channels.

    Where no one is ever heard alone, MFA's convention holds: the first half of the tiers is on the first channel.
    """
    count, names = audio.channels(path), list(speech)
    if count == 1 or len(names) == 1 or option not in (AUTO, "tiers"):
        return {}
    in_order = {name: number * count // len(names) for number, name in enumerate(names)}
    if option == "tiers":
        return in_order
    if not _differ(np.hstack([_sample(audio, path, own, []) for own in speech.values()])):
        return {}
    alone = [
        _sample(audio, path, speech[name], [one for other in names if other != name for one in speech[other]])
        for name in names
    ]
    heard = np.array([one.size > 0 for one in alone])
    levels = np.log([_energies(one) for one in alone])
    levels -= levels.mean(axis=1, keepdims=True)
    if heard.sum() > 1:
        levels -= levels[heard].mean(axis=0)  # One microphone may have more gain than another.
    if heard.all() and np.ptp(levels, axis=1).max() < np.log(_LOUDER):
        return {}
    clear = heard & (np.ptp(levels, axis=1) >= np.log(_LOUDER))
    chosen = {name: int(levels[row].argmax()) for row, name in enumerate(names) if clear[row] or heard.all()}
    if len(chosen) == 1 and len(names) == count == 2:
        chosen |= {name: 1 - channel for channel in list(chosen.values()) for name in names if name not in chosen}
    found = in_order | chosen
    described = ", ".join(f"{name} on channel {channel}" for name, channel in found.items())
    account.remark(f"{path} ({described})", _BY_LOUDNESS if chosen else _BY_ORDER)
    return found
