"""Reading audio files, and the commands in `wav.scp`, through libsndfile.

A header may not give a file's true length. A program that writes into a pipe cannot go back to fill it in, and a copy
that was cut off keeps the old one. libsndfile reads some of either kind in part, and says nothing, so the first kind
is repaired here and the second is detected.

An MP3 without a length gets the Xing frame that its encoder would have written. Only then does libsndfile read all
of it and seek in it: mutagen guesses the length as badly, and miniaudio or PyAV would be a second decoder.
"""

from __future__ import annotations

import contextlib
import io
import numbers
import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError, require, without_remedy
from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi import streams
from kaldi_kev.kaldi.streams import PathName, split_offset

_HEAD = 1 << 20  # bytes that hold a header, even behind an MP3's cover picture

_UNKNOWN_SIZE = 0x7F000000  # From here up, a size only stands for "not known".
_LEAST_LOSS = 1024  # bytes
_KILOBITS = {  # of MPEG audio layer III, by whether it is version 1
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}


def _mp3_frame_size(header: bytes) -> int:
    """Compute the bytes of an MP3 frame from its first four; 0 if they start no frame of layer III."""
    if len(header) < 4 or header[0] != 0xFF or header[1] & 0xE6 != 0xE2:
        return 0
    version = header[1] >> 3 & 3
    rate_index = header[2] >> 2 & 3
    kilobits = _KILOBITS[version == 3][header[2] >> 4]
    if version == 1 or rate_index == 3 or not kilobits:
        return 0
    rate = (44100, 48000, 32000)[rate_index] >> {3: 0, 2: 1, 0: 2}[version]
    return (144000 if version == 3 else 72000) * kilobits // rate + (header[2] >> 1 & 1)


def _repaired(content: bytes) -> bytes | None:
    """Give a file a header that lets all of it be read; None if it has one."""
    at = content.find(b"data", 12, 4096) + 4  # where a WAV file gives the size of its samples
    if content.startswith(b"RIFF") and at > 4 and content.startswith(bytes(4), at):
        return content[:at] + b"\xff\xff\xff\x7f" + content[at + 4 :]
    start = 0  # of an MP3's first frame
    if content.startswith(b"ID3"):
        start = 10 + sum(byte << 7 * (3 - index) for index, byte in enumerate(content[6:10]))
    first = content[start : start + 44]
    if not _mp3_frame_size(first) or re.search(b"Xing|Info", first):
        return None
    at = start
    count = 0
    while 0 <= at < len(content):
        size = _mp3_frame_size(content[at : at + 4])
        count += size > 0
        at = at + size if size else content.find(b"\xff", at + 1)
    # An empty frame in front, with the count after its side information, is what an encoder would have written.
    header = bytes([0xFF, first[1] | 1, first[2] & 0x0C | 0x90, first[3]])
    is_first_version = header[1] >> 3 & 3 == 3
    is_mono = header[3] >> 6 == 3
    side = (17 if is_mono else 32) if is_first_version else (9 if is_mono else 17)
    frame = header + bytes(side) + struct.pack(">4sII", b"Xing", 1, count)
    return frame.ljust(_mp3_frame_size(header), b"\0") + content[start:]


def _is_cut_short(file: Any, name: Path | str) -> bool:
    """Tell whether an open `SoundFile` holds fewer samples than its header claims. libsndfile only logs that."""
    if file.format == "NIST" and os.path.isfile(name):
        with open(name, "rb") as stream:
            count = re.search(rb"sample_count -i ([0-9]{1,15})", stream.read(1024))
        return count is not None and int(count[1]) > file.frames * file.channels + _LEAST_LOSS
    sizes = re.findall(r"(?i)(?:data|ssnd|data size|riff) *: ([0-9]+) \(should be ([0-9]+)\)", file.extra_info)
    has_no_end = "lacks an end-of-stream" in file.extra_info
    return has_no_end or any(int(found) + _LEAST_LOSS < int(claimed) < _UNKNOWN_SIZE for claimed, found in sizes[-1:])


ENDINGS = (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aiff", ".aif", ".sph", ".au", ".caf", ".w64")

_OVERSHOOT = 0.5  # seconds, as in extract-segments
_LOST = 0.1  # seconds: coders add and drop less than this
_BLOCK = 60.0  # seconds read at a time
_LOWEST_RATE = 1000  # this and the next are samples a second
_HIGHEST_RATE = 768000
_UNREADABLE = "its audio cannot be read; check the path or command, or convert it to WAV or FLAC"
_CUT_SHORT = "its audio is shorter than its header says, so it is cut off or damaged; copy or convert it again"


def fitted_end(start: float, end: float, length: float) -> float:
    """Check a segment's times, and return its end. As in Kaldi, one a little past its recording is cut to fit."""
    if not 0 <= start < end:
        raise BadUtteranceError("it starts before 0, or its duration is not positive; correct its times")
    if start >= length or end > length + _OVERSHOOT:
        raise BadUtteranceError(f"it ends over {_OVERSHOOT} s after its recording; correct its times, or the audio")
    return min(end, length)


def _source(name: Path | str) -> Any:
    """Give what libsndfile is to open: a file's name, or the bytes of a command, an archive's entry or a repair."""
    if isinstance(name, str) and name.rstrip().endswith("|"):
        with streams.reading(name.rstrip()[:-1]) as stream:
            content = stream.read()
            return io.BytesIO(_repaired(content) or content)
    path, offset = split_offset(name) if isinstance(name, str) and not os.path.exists(name) else (name, None)
    if not os.path.isfile(path):
        raise KevError("no such file")
    with open(path, "rb") as stream:
        if offset is not None:  # in an archive, as wav-copy writes
            stream.seek(offset)
            head = stream.read(8)
            return io.BytesIO(head + stream.read(int.from_bytes(head[4:], "little")))
        head = stream.read(_HEAD)
        whole = _repaired(head) and _repaired(head + stream.read())
    return io.BytesIO(whole) if whole else os.fsencode(path)


class Audio:
    """One recording, which is open from its first use until it is dropped. Only a string `name` can be a command."""

    def __init__(self, name: Path | str) -> None:
        self.name = name
        self._soundfile = require("soundfile", "host")

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Make any failure the fault of one utterance. The next one opens the file afresh."""
        try:
            yield
        except BadUtteranceError:
            raise
        except (KevError, OSError, RuntimeError, ValueError, OverflowError) as error:
            vars(self).pop("_file", None)
            cause = getattr(error, "error_string", None) or without_remedy(error)
            raise BadUtteranceError(_UNREADABLE, f"{self.name}: {cause}") from None

    @cached_property
    def _file(self) -> Any:
        with self._reading():
            file = self._soundfile.SoundFile(_source(self.name))
            if not _LOWEST_RATE <= file.samplerate <= _HIGHEST_RATE:
                raise KevError(f"{file.samplerate} samples a second")
        return file

    @property
    def seconds(self) -> float:
        return self._file.frames / self._file.samplerate

    @property
    def channels(self) -> int:
        return self._file.channels

    @cached_property
    def peak(self) -> float:
        """The largest sample of the whole recording."""
        starts = np.arange(0, self.seconds, _BLOCK).tolist()
        parts = (self.read(start, min(start + _BLOCK, self.seconds))[0] for start in starts)
        return max(float(np.abs(part).max(initial=0)) for part in parts)

    def read(self, start: float = 0, end: float | None = None) -> tuple[Array, int]:
        """Read a stretch as (channels, samples) on the 16-bit scale, and return it with the rate."""
        file = self._file
        if not file.frames:
            raise BadUtteranceError("its audio is empty; record or convert it again")
        rate = file.samplerate
        length = self.seconds
        with self._reading(), np.errstate(all="ignore"):
            first = round(start * rate)
            last = round(fitted_end(start, length if end is None else end, length) * rate)
            if last >= file.frames - _LOST * rate and _is_cut_short(file, self.name):
                raise BadUtteranceError(_CUT_SHORT)
            if first or file.tell():
                file.seek(first)
            parts = [np.zeros((0, file.channels), np.float32)]
            while first < last:  # In blocks, since a header may claim any length.
                part = file.read(min(last - first, 1 << 20), "float32", always_2d=True)
                if not len(part):
                    break
                first += len(part)
                parts.append(part)
            if last - first > _LOST * rate:
                raise BadUtteranceError(_CUT_SHORT, f"it stops at {first / rate:.2f} of {length:.2f} s")
            return 32768 * np.concatenate(parts).T, rate


def samples_of(audio: Array | PathName, rate: float | None) -> tuple[Array, int]:
    """Turn a caller's file, or samples with their rate, into what `Audio.read` gives."""
    if isinstance(audio, str | os.PathLike):
        return Audio(Path(audio)).read()
    if not (isinstance(rate, numbers.Real) and _LOWEST_RATE <= rate <= _HIGHEST_RATE):
        raise BadUtteranceError(f"rate={rate} is no sampling rate; give the samples a second, such as rate=16000")
    samples = np.asarray(audio)
    if samples.ndim not in (1, 2) or samples.dtype.kind not in "fi" or not samples.size:
        raise BadUtteranceError("it is not an array of samples; give a float or a signed integer for each instant")
    samples = samples.reshape(len(samples), -1)
    samples = samples.T if len(samples) > samples.shape[1] else samples
    values = samples.astype(np.float64)
    peak = np.abs(values).max()
    if not peak < 1e20:
        raise BadUtteranceError("it holds a NaN, an infinity or a huge number; give samples between -1 and 1")
    if samples.dtype.kind == "f":
        scale: float = 32768 if peak <= 16 else 1  # Larger floats are on the 16-bit scale already, as Kaldi's are.
    else:
        scale = 1 if peak <= 32768 else 2**-16
    return (values * scale).astype(np.float32), int(rate)
