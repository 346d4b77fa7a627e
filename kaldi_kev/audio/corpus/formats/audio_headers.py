"""Repairing or detecting audio files whose headers do not give their true length.

A program that writes into a pipe cannot go back to fill the length in, and a copy that was cut off keeps the old
one. libsndfile reads some of either kind in part, and says nothing.

An MP3 without a length gets the Xing frame that its encoder would have written. Only then does libsndfile read all
of it and seek in it: mutagen guesses the length as badly, and miniaudio or PyAV would be a second decoder.
"""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

HEAD = 1 << 20  # bytes that hold a header, even behind an MP3's cover picture

_UNKNOWN_SIZE = 0x7F000000  # From here up, a size only stands for "not known".
_LEAST_LOSS = 1024  # bytes
_KILOBITS = {  # of MPEG audio layer III, by whether it is version 1
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}


def _empty_wav_size(head: bytes) -> int | None:
    """Find where a WAV file gives 0 as the size of its samples; None if it does not."""
    at = head.find(b"data", 12, 4096) + 4
    return at if head[:4] == b"RIFF" and at > 4 and head[at : at + 4] == bytes(4) else None


def _mp3_frame_size(header: bytes) -> int:
    """Compute the bytes of an MP3 frame from its first four; 0 if they start no frame of layer III."""
    if len(header) < 4 or header[0] != 0xFF or header[1] & 0xE6 != 0xE2:
        return 0
    version, rate_index = header[1] >> 3 & 3, header[2] >> 2 & 3
    kilobits = _KILOBITS[version == 3][header[2] >> 4]
    if version == 1 or rate_index == 3 or not kilobits:
        return 0
    rate = (44100, 48000, 32000)[rate_index] >> {3: 0, 2: 1, 0: 2}[version]
    return (144000 if version == 3 else 72000) * kilobits // rate + (header[2] >> 1 & 1)


def _uncounted_mp3_start(head: bytes) -> int | None:
    """Find the first frame of an MP3 that does not say how many it has; None for any other file."""
    at = 10 + sum(byte << 7 * (3 - index) for index, byte in enumerate(head[6:10])) if head[:3] == b"ID3" else 0
    is_counted = re.search(b"Xing|Info", head[at : at + 44])
    return at if _mp3_frame_size(head[at : at + 4]) and not is_counted else None


def lacks_length(head: bytes) -> bool:
    return _empty_wav_size(head) is not None or _uncounted_mp3_start(head) is not None


def repaired(content: bytes) -> bytes:
    """Give a whole file a header that lets all of it be read."""
    if (at := _empty_wav_size(content)) is not None:
        return content[:at] + b"\xff\xff\xff\x7f" + content[at + 4 :]
    if (start := _uncounted_mp3_start(content)) is None:
        return content
    at, count = start, 0
    while 0 <= at < len(content):
        size = _mp3_frame_size(content[at : at + 4])
        at, count = (at + size, count + 1) if size else (content.find(b"\xff", at + 1), count)
    # An empty frame in front, with the count after its side information, is what an encoder would have written.
    header = bytes([0xFF, content[start + 1] | 1, content[start + 2] & 0x0C | 0x90, content[start + 3]])
    is_first_version, is_mono = header[1] >> 3 & 3 == 3, header[3] >> 6 == 3
    side = (17 if is_mono else 32) if is_first_version else (9 if is_mono else 17)
    frame = header + bytes(side) + b"Xing" + (1).to_bytes(4, "big") + count.to_bytes(4, "big")
    return frame.ljust(_mp3_frame_size(header), b"\0") + content[start:]


def is_cut_short(file: Any, name: Path | str) -> bool:
    """Tell whether an open `SoundFile` holds fewer samples than its header claims. libsndfile only logs that."""
    if file.format == "NIST" and os.path.isfile(name):
        with open(name, "rb") as stream:
            count = re.search(rb"sample_count -i ([0-9]{1,15})", stream.read(1024))
        return count is not None and int(count[1]) > file.frames * file.channels + _LEAST_LOSS
    sizes = re.findall(r"(?i)(?:data|ssnd|data size|riff) *: ([0-9]+) \(should be ([0-9]+)\)", file.extra_info)
    has_no_end = "lacks an end-of-stream" in file.extra_info
    return has_no_end or any(int(found) + _LEAST_LOSS < int(claimed) < _UNKNOWN_SIZE for claimed, found in sizes[-1:])
