"""The features of a long recording, computed a block at a time, since an hour of samples would fill the memory."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kaldi_kev.adapt.profile import checksum
from kaldi_kev.audio.corpus.sound import ALL_ZEROS, Sound
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError

BLOCK = 60.0  # seconds
_OVERLAP = 100  # frames on either side of a block, so that its own do not feel its edges
_QUIETEST_SHARE = 0.05  # of the frames, which stand in for digital silence


def in_blocks(
    sound_between: Callable[[float, float, Account], Sound], start: float, end: float, shift: float, account: Account
) -> Sound:
    """Join the sounds of the blocks from `start` to `end`, in seconds. `shift` is that between frames."""
    size, total = round(BLOCK / shift), int((end - start) / shift) + 1
    blocks, remarks = list[tuple[int, Sound]](), Account()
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
    opening, closing = blocks[0][1], blocks[-1][1]
    static, is_real = np.zeros((total, opening.static.shape[1]), np.float32), np.zeros(total, bool)
    for first, sound in blocks:
        frames = round((sound.start - start) / shift) + np.arange(len(sound.static))
        own = (frames >= first) & (frames < min(first + size, total)) & sound.is_real
        static[frames[own]], is_real[frames[own]] = sound.static[own], True
    loudness = static[:, 0]
    static[~is_real] = static[is_real & (loudness <= np.quantile(loudness[is_real], _QUIETEST_SHARE))].mean(axis=0)
    real = np.flatnonzero(is_real)
    kept, number = slice(real[0], real[-1] + 1), checksum(ascii([sound.checksum for _, sound in blocks]).encode())
    timing = start + int(real[0]) * shift, closing.end, opening.lead, shift
    return Sound(static[kept], is_real[kept], number, number, 0, *timing)
