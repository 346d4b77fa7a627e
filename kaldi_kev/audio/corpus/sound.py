"""From an utterance's samples to its features, safe from digital silence and from extreme levels.

Digital silence is a run of zeros, from padding, a noise gate or a name cut out. No microphone gives it, so its
features lie far from every model, and would drag the speaker's mean with them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kaldi_kev.adapt.profile import RawSpeech, checksum
from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.audio.corpus.channels import one_channel
from kaldi_kev.audio.corpus.options import AUTO
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError

_SILENCED = "Utterances with digital silence, which is taken for a pause and not learnt from"
ALL_ZEROS = "its audio is all zeros; check the recording, and --channel"
_AMPLIFIED = "Utterances from very quiet recordings, which were amplified"

_SHORTEST_SILENCE = 0.1  # seconds
_QUIET, _USUAL_PEAK = 256.0, 8192.0  # on the 16-bit scale, where Kaldi's dither is 1
_QUIETEST_SHARE = 0.05  # of the frames, which stand in for digital silence


@dataclass(frozen=True)
class Sound(RawSpeech):
    """An utterance's raw features, and where they lie in its recording, in seconds."""

    start: float
    end: float
    lead: float  # from `start` to the first frame's left edge
    shift: float  # from one frame to the next


def _digital_silences(mono: Array, rate: int) -> Array:
    """Find the (start, end) of each run of samples that are zero, or as near as dither and lossy coding leave it."""
    levels = np.abs(mono)
    silent = levels <= (1.0 if levels.max(initial=0) > 4 * _QUIET else 0.0)
    runs = np.flatnonzero(np.diff(silent, prepend=False, append=False)).reshape(-1, 2)
    return runs[runs[:, 1] - runs[:, 0] >= _SHORTEST_SILENCE * rate]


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
    if channel is None and front_end.options.channel >= 0:
        channel = front_end.options.channel
    mono = one_channel(samples, channel, channel_option, name, account)[0]
    peak = float(np.abs(mono).max(initial=0))
    if peak == 0 and len(mono):
        raise BadUtteranceError(ALL_ZEROS)
    if 0 < peak < _QUIET and (peak := max(peak, recording_peak())) < _QUIET:
        mono = (mono.astype(np.float64) * (_USUAL_PEAK / peak)).astype(np.float32)
        account.remark(str(name), _AMPLIFIED)
    runs, first, last = _digital_silences(mono, rate), 0, len(mono)
    if len(runs):
        account.remark(str(name), _SILENCED)
        first = runs[0, 1] if runs[0, 0] == first else first
        last = runs[-1, 0] if runs[-1, 1] == last else last
    static = front_end.of_one_channel().features(mono[None, first:last], rate)
    centres = (front_end.time(0) + front_end.time(1)) / 2 + np.arange(len(static)) * front_end.shift
    reach, is_real = front_end.options.frame_length / 2000, np.ones(len(static), bool)
    for begin, end in ((runs - first) / rate).tolist():
        if begin > 0 and end < (last - first) / rate:
            is_real[np.searchsorted(centres, begin - reach / 2) : np.searchsorted(centres, end + reach / 2)] = False
    if not is_real.any():
        raise BadUtteranceError(ALL_ZEROS)
    if not is_real.all():
        real = static[is_real]
        loudness = real[:, front_end.options.num_ceps - 1 if front_end.options.htk_compat else 0]
        static[~is_real] = real[loudness <= np.quantile(loudness, _QUIETEST_SHARE)].mean(axis=0)
    times = start + float(first / rate), start + float(last / rate), front_end.time(0), front_end.shift
    number = checksum(mono[first:last].astype(np.float32).tobytes())
    return Sound(static, is_real, number, number, 0, *times)
