"""Audio files, and the commands in `wav.scp`, read through libsndfile.

Repairing or detecting audio files whose headers do not give their true length.

A program that writes into a pipe cannot go back to fill the length in, and a copy that was cut off keeps the old
one. libsndfile reads some of either kind in part, and says nothing.

An MP3 without a length gets the Xing frame that its encoder would have written. Only then does libsndfile read all
of it and seek in it: mutagen guesses the length as badly, and miniaudio or PyAV would be a second decoder.
"""

from __future__ import annotations

import contextlib
import io
import numbers
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError, require, without_remedy
from kaldi_kev.kaldi import streams
from kaldi_kev.kaldi.streams import PathName, split_offset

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


ENDINGS = (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aiff", ".aif", ".sph", ".au", ".caf", ".w64")

_OVERSHOOT = 0.5  # seconds, as in extract-segments
_LOST = 0.1  # seconds: coders add and drop less than this
_BLOCK = 60.0  # seconds read at a time
_RATES = (1000, 768000)
_CUT_SHORT = "its audio is shorter than its header says, so it is cut off or damaged; copy or convert it again"


def fitted_end(start: float, end: float, length: float) -> float:
    """Check a segment's times, and return its end. As in Kaldi, one a little past its recording is cut to fit."""
    if not 0 <= start < end:
        raise BadUtteranceError("it starts before 0, or its duration is not positive; correct its times")
    if start >= length or end > length + _OVERSHOOT:
        raise BadUtteranceError(f"it ends over {_OVERSHOOT} s after its recording; correct its times, or the audio")
    return min(end, length)


class Audio:
    """Reads recordings. The last one stays open, since its segments come in a row. Only a string can be a command."""

    def __init__(self) -> None:
        self._soundfile = require("soundfile", "host")
        self._open: tuple[Path | str, Any] | None = None
        self._peak: float | None = None

    def _source(self, name: Path | str) -> Any:
        if isinstance(name, str) and name.rstrip().endswith("|"):
            with streams.reading(name.rstrip()[:-1]) as stream:
                return io.BytesIO(repaired(stream.read()))
        path, offset = split_offset(name) if isinstance(name, str) and not os.path.exists(name) else (name, None)
        if not os.path.isfile(path):
            raise KevError("no such file")
        if offset is None:
            with open(path, "rb") as stream:
                head = stream.read(HEAD)
                if lacks_length(head):
                    return io.BytesIO(repaired(head + stream.read()))
            return os.fsencode(path)
        with open(path, "rb") as archive:  # as wav-copy writes
            archive.seek(offset)
            head = archive.read(8)
            return io.BytesIO(head + archive.read(int.from_bytes(head[4:], "little")))

    @contextlib.contextmanager
    def _file(self, name: Path | str) -> Iterator[Any]:
        try:
            if self._open is None or self._open[0] != name:
                self.close()
                self._open, self._peak = (name, self._soundfile.SoundFile(self._source(name))), None
            if not _RATES[0] <= self._open[1].samplerate <= _RATES[1]:
                raise KevError(f"{self._open[1].samplerate} samples a second")
            yield self._open[1]
        except BadUtteranceError:
            raise
        except (KevError, OSError, RuntimeError, ValueError, OverflowError) as error:
            self.close()
            cause = getattr(error, "error_string", None) or without_remedy(error)
            raise BadUtteranceError(
                "its audio cannot be read; check the path or command, or convert it to WAV or FLAC", f"{name}: {cause}"
            ) from None

    def seconds(self, name: Path | str) -> float:
        with self._file(name) as file:
            return file.frames / file.samplerate

    def channels(self, name: Path | str) -> int:
        with self._file(name) as file:
            return file.channels

    def peak(self, name: Path | str) -> float:
        """Find the largest sample of the whole recording."""
        seconds = self.seconds(name)
        if self._peak is None:
            starts = np.arange(0, seconds, _BLOCK).tolist()
            parts = (self.read(name, start, min(start + _BLOCK, seconds))[0] for start in starts)
            self._peak = max(float(np.abs(part).max(initial=0)) for part in parts)
        return self._peak

    def read(self, name: Path | str, start: float = 0, end: float | None = None) -> tuple[Array, int]:
        """Read a stretch as (channels, samples) on the 16-bit scale, and return it with the rate."""
        with self._file(name) as file:
            if not file.frames:
                raise BadUtteranceError("its audio is empty; record or convert it again")
            rate, length = file.samplerate, file.frames / file.samplerate
            first, last = round(start * rate), round(fitted_end(start, length if end is None else end, length) * rate)
            if last >= file.frames - _LOST * rate and is_cut_short(file, name):
                raise BadUtteranceError(_CUT_SHORT)
            if first or file.tell():
                file.seek(first)
            parts = [np.zeros((0, file.channels), np.float32)]
            while first < last and len(part := file.read(min(last - first, 1 << 20), "float32", always_2d=True)):
                first += len(part)  # In blocks, since a header may claim any length.
                parts.append(part)
            if last - first > _LOST * rate:
                raise BadUtteranceError(_CUT_SHORT, f"it stops at {first / rate:.2f} of {length:.2f} s")
            with np.errstate(all="ignore"):
                return 32768 * np.concatenate(parts).T, rate

    def close(self) -> None:
        if self._open:
            self._open[1].close()
        self._open = None


def samples_of(audio: Array | PathName, rate: float | None) -> tuple[Array, int]:
    """Turn a caller's file, or samples with their rate, into what `Audio.read` gives."""
    if isinstance(audio, str | os.PathLike):
        with contextlib.closing(Audio()) as reader:
            return reader.read(Path(audio))
    if not (isinstance(rate, numbers.Real) and _RATES[0] <= rate <= _RATES[1]):
        raise BadUtteranceError(f"rate={rate} is no sampling rate; give the samples a second, such as rate=16000")
    samples = np.asarray(audio)
    if samples.ndim not in (1, 2) or samples.dtype.kind not in "fi" or not samples.size:
        raise BadUtteranceError("it is not an array of samples; give a float or a signed integer for each instant")
    samples = samples.reshape(len(samples), -1)
    samples = samples.T if len(samples) > samples.shape[1] else samples
    peak = float(np.abs(samples.astype(np.float64)).max())
    if not peak < 1e20:
        raise BadUtteranceError("it holds a NaN, an infinity or a huge number; give samples between -1 and 1")
    if samples.dtype.kind == "f":
        scale: float = 32768 if peak <= 16 else 1  # Larger floats are on the 16-bit scale already, as Kaldi's are.
    else:
        scale = 1 if peak <= 32768 else 2**-16
    return (samples.astype(np.float64) * scale).astype(np.float32), int(rate)
