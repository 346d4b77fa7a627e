"""From an utterance's samples to its features: the speaker's channel, a usable level, and no digital silence.

Digital silence is a row of zeros, from padding, a noise gate or a name cut out. No microphone gives it, so its
features lie far from every model, and would drag the speaker's mean with them.

A long recording is computed a block at a time, since an hour of samples would fill the memory.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_kev.adapt.repeats import RawSpeech, checksum
from kaldi_kev.audio.aligner.mfcc import FrontEnd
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
_STEP = 0.25  # seconds in one excerpt of a speaker's speech
_MOST_STEPS = 120  # excerpts of one speaker


def _energies(samples: Array) -> Array:
    return np.square(samples, dtype=np.float64).sum(axis=1) + 1e-10


def _differ(samples: Array) -> bool:
    """Tell whether two channels have sound, and are not copies of one another."""
    energies = _energies(samples)
    least = _DEAD * energies.max()
    alive = samples[energies > least]
    return len(alive) > 1 and _energies(alive[1:] - alive[0]).max() > least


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


def _sample(audio: Audio, own: Sequence[Interval], others: Sequence[Interval]) -> Array:
    """Take (channels, samples) from here and there in the intervals `own`, where none of the `others` overlaps."""
    starts, ends = np.array([one[:2] for one in others]).reshape(-1, 2).T
    steps = np.concatenate([np.arange(max(one.start, 0), min(one.end, audio.seconds) - _STEP, _STEP) for one in own])
    steps = steps[:: 1 + len(steps) // (4 * _MOST_STEPS)]
    free = [time for time in steps.tolist() if not ((starts < time + _STEP) & (ends > time)).any()]
    parts = [audio.read(time, time + _STEP)[0] for time in free[:: 1 + len(free) // _MOST_STEPS]]
    return np.hstack([np.zeros((audio.channels, 0)), *parts])


def of_speakers(
    audio: Audio, speech: Mapping[str, Sequence[Interval]], option: str, account: Account
) -> dict[str, int]:
    """Find the channel of each speaker in a conversation, given when each talks; none if all are on the same.

    Where no one is ever heard alone, MFA's convention holds: the first half of the tiers is on the first channel.
    """
    count = audio.channels
    names = list(speech)
    if count == 1 or len(names) == 1 or option != AUTO:
        return {}
    in_order = {name: number * count // len(names) for number, name in enumerate(names)}
    if not _differ(np.hstack([_sample(audio, own, []) for own in speech.values()])):
        return {}
    alone = [
        _sample(audio, speech[name], [one for other in names if other != name for one in speech[other]])
        for name in names
    ]
    heard = np.array([one.size > 0 for one in alone])
    levels = np.log([_energies(one) for one in alone])
    levels -= levels.mean(axis=1, keepdims=True)
    if heard.sum() > 1:
        levels -= levels[heard].mean(axis=0)  # One microphone may have more gain than another.
    clear = heard & (np.ptp(levels, axis=1) >= np.log(_LOUDER))
    if heard.all() and not clear.any():
        return {}
    chosen = {name: int(levels[row].argmax()) for row, name in enumerate(names) if clear[row] or heard.all()}
    if len(chosen) == 1 and len(names) == count == 2:  # The other speaker has the other channel.
        in_order = dict.fromkeys(names, 1 - max(chosen.values()))
    found = in_order | chosen
    described = ", ".join(f"{name} on channel {channel}" for name, channel in found.items())
    account.remark(f"{audio.name} ({described})", _BY_LOUDNESS if chosen else _BY_ORDER)
    return found


_SILENCED = "Utterances with digital silence, which is taken for a pause and not learnt from"
ALL_ZEROS = "its audio is all zeros; check the recording, and --channel"
_AMPLIFIED = "Utterances from very quiet recordings, which were amplified"

_SHORTEST_SILENCE = 0.1  # seconds
_QUIET = 256.0  # A recording with a lower peak is amplified. This is on the 16-bit scale, where Kaldi's dither is 1.
_USUAL_PEAK = 8192.0  # what it is amplified to
_QUIETEST = 0.05  # of the frames, which stand in for digital silence


@dataclass(frozen=True)
class Sound(RawSpeech):
    """An utterance's raw features, and where they lie in its recording, in seconds."""

    start: float
    end: float
    lead: float  # from `start` to the first frame's left edge
    shift: float  # from one frame to the next


def _digital_silences(mono: Array, rate: int) -> Array:
    """Find the (start, end) of each row of samples that are zero, or as near as dither and lossy coding leave it."""
    levels = np.abs(mono)
    silent = levels <= (1.0 if levels.max(initial=0) > 4 * _QUIET else 0.0)
    silences = np.flatnonzero(np.diff(silent, prepend=False, append=False)).reshape(-1, 2)
    return silences[silences[:, 1] - silences[:, 0] >= _SHORTEST_SILENCE * rate]


def _fill_silences(static: Array, is_real: Array, front_end: FrontEnd) -> None:
    """Replace the frames of digital silence by the mean of the quietest real ones."""
    if not is_real.all():
        loudness = static[:, front_end.options.num_ceps - 1 if front_end.options.htk_compat else 0]
        static[~is_real] = static[is_real & (loudness <= np.quantile(loudness[is_real], _QUIETEST))].mean(axis=0)


def sound_of(
    samples: Array,
    rate: int,
    start: float,
    front_end: FrontEnd,
    name: object,
    account: Account,
    *,
    channel: int | None = None,
    channel_option: str = AUTO,
    recording_peak: Callable[[], float] = lambda: 0.0,
) -> Sound:
    """Compute the features of (channels, n) samples, which begin `start` seconds into their recording.

    `channel` is the one that the corpus names, if any. Digital silence at the edges is cut off.
    """
    if front_end.options.channel >= 0:
        channel = front_end.options.channel if channel is None else channel
        front_end = front_end.with_options(channel=-1)  # It is given just the one that is chosen here.
    mono = one_channel(samples, channel, channel_option, name, account)[0]
    peak = float(np.abs(mono).max(initial=0))
    if peak == 0 and len(mono):
        raise BadUtteranceError(ALL_ZEROS)
    if 0 < peak < _QUIET:
        peak = max(peak, recording_peak())
    if 0 < peak < _QUIET:
        mono = (mono.astype(np.float64) * (_USUAL_PEAK / peak)).astype(np.float32)
        account.remark(str(name), _AMPLIFIED)
    silences = _digital_silences(mono, rate)
    first = 0
    last = len(mono)
    if len(silences):
        account.remark(str(name), _SILENCED)
        first = silences[0, 1] if silences[0, 0] == first else first
        last = silences[-1, 0] if silences[-1, 1] == last else last
    static = front_end.features(mono[None, first:last], rate)
    centres = (front_end.time(0) + front_end.time(1)) / 2 + np.arange(len(static)) * front_end.shift
    reach = front_end.options.frame_length / 4000  # a quarter of a frame, in seconds
    is_real = np.ones(len(static), bool)
    for begin, end in ((silences - first) / rate).tolist():
        if begin > 0 and end < (last - first) / rate:
            is_real[slice(*np.searchsorted(centres, [begin - reach, end + reach]))] = False
    if not is_real.any():
        raise BadUtteranceError(ALL_ZEROS)
    _fill_silences(static, is_real, front_end)
    times = start + float(first / rate), start + float(last / rate), front_end.time(0), front_end.shift
    number = checksum(mono[first:last].astype(np.float32).tobytes())
    return Sound(static, is_real, number, number, 0, *times)


BLOCK = 60.0  # seconds
_OVERLAP = 100  # frames on either side of a block, so that its own do not feel its edges


def in_blocks(
    sound_between: Callable[[float, float, Account], Sound],
    start: float,
    end: float,
    front_end: FrontEnd,
    account: Account,
) -> Sound:
    """Join the sounds of the blocks from `start` to `end`, in seconds."""
    shift = front_end.shift
    size = round(BLOCK / shift)
    total = int((end - start) / shift) + 1
    blocks = list[tuple[int, Sound]]()
    remarks = Account()
    for first in range(0, total, size):
        times = start + max(first - _OVERLAP, 0) * shift, min(start + (first + size + _OVERLAP) * shift, end)
        try:
            blocks.append((first, sound_between(*times, remarks)))
        except BadUtteranceError as error:
            if str(error) != ALL_ZEROS:
                raise
    if not blocks:
        raise BadUtteranceError(ALL_ZEROS)
    for description, names in remarks.remarks.items():
        for name in dict.fromkeys(names):
            account.remark(name, description)
    opening = blocks[0][1]
    closing = blocks[-1][1]
    static = np.zeros((total, opening.static.shape[1]), np.float32)
    is_real = np.zeros(total, bool)
    for first, sound in blocks:
        frames = round((sound.start - start) / shift) + np.arange(len(sound.static))
        own = (frames >= first) & (frames < min(first + size, total)) & sound.is_real
        static[frames[own]] = sound.static[own]
        is_real[frames[own]] = True
    _fill_silences(static, is_real, front_end)
    real = np.flatnonzero(is_real)
    kept = slice(real[0], real[-1] + 1)
    number = checksum(ascii([sound.checksum for _, sound in blocks]).encode())
    timing = start + int(real[0]) * shift, closing.end, opening.lead, shift
    return Sound(static[kept], is_real[kept], number, number, 0, *timing)
