"""Synthetic connected digits in many voices, spoken by eSpeak NG."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError, require

DIGITS = ("oh", "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
GROUPS = ("man", "woman", "boy", "girl")

_ACCENTS = ("en-us", "en", "en-gb-x-rp", "en-us-nyc", "en-gb-scotland", "en-029")
_LOW = (
    "m1",
    "m2",
    "m3",
    "m4",
    "m5",
    "m6",
    "m7",
    "m8",
    "Andy",
    "Lee",
    "Mike",
    "david",
    "paul",
    "robert",
    "klatt",
    "klatt2",
)
_HIGH = ("f1", "f2", "f3", "f4", "f5", "Andrea", "Annie", "aunty", "belinda", "linda", "steph", "steph2")
_TRACTS = {"man": 0.95, "woman": 1.03, "boy": 1.12, "girl": 1.17}  # how much higher the formants lie
_RATE = 1  # eSpeak's number for the parameter of speed
_PITCH = 3  # and for that of pitch
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)


@dataclass(frozen=True)
class Voice:
    """The settings that make one synthetic speaker."""

    name: str  # eSpeak's accent+variant
    pitch: int
    speed: float  # words a minute
    warp: float
    tilt: float  # of the channel

    @classmethod
    def draw(cls, group: str, random: np.random.Generator) -> Voice:
        name = f"{random.choice(_ACCENTS)}+{random.choice(_LOW if group == 'man' else _HIGH)}"
        warp = _TRACTS[group] * random.uniform(0.93, 1.07)
        return cls(name, int(random.integers(30, 70)), random.uniform(125, 165) / warp, warp, random.uniform(-0.6, 0.6))


class Synthesiser:
    """Speaks words with eSpeak NG. It keeps global state, so the same calls in the same order give the same sound."""

    def __init__(self) -> None:
        loader = require("espeakng_loader", "demo")
        self._library = library = ctypes.CDLL(loader.get_library_path())
        synchronous, do_not_exit = 2, 0x8000
        self._rate = library.espeak_Initialize(synchronous, 0, loader.get_data_path().encode(), do_not_exit)
        if self._rate <= 0:
            raise KevError(f"{loader.get_data_path()}: eSpeak NG cannot load its data; install it under a shorter path")
        self._chunks: list[Array] = []
        self._callback = _CALLBACK(self._collect)
        library.espeak_SetSynthCallback(self._callback)
        library.espeak_ng_SetRandSeed(ctypes.c_long(1))
        ctypes.CDLL(None).srand(1)
        self._voice = ""

    def _collect(self, samples: Any, count: int, _events: Any) -> int:
        if count > 0:
            self._chunks.append(np.ctypeslib.as_array(samples, (count,)).astype(np.float32))
        return 0

    def speak(self, voice: Voice, words: Sequence[str], rate: int, random: np.random.Generator) -> Array:
        """Say words in a voice, as 16-bit samples at `rate` Hz with noise, and a pause at each end."""
        library, text = self._library, " ".join(words).encode()
        if voice.name != self._voice and library.espeak_SetVoiceByName(voice.name.encode()):
            raise KevError(f"eSpeak NG has no voice {voice.name}; install espeakng-loader 0.2.4")
        self._voice = voice.name
        library.espeak_SetParameter(_RATE, round(voice.speed * random.uniform(0.92, 1.08)), 0)
        library.espeak_SetParameter(_PITCH, voice.pitch + int(random.integers(-6, 7)), 0)
        self._chunks.clear()
        library.espeak_Synth(text, ctypes.c_size_t(len(text) + 1), 0, 1, 0, 0, None, None)
        # Taking the samples for faster ones moves every formant, as a shorter vocal tract does.
        sound = signal.resample_poly(np.concatenate(self._chunks), round(200 * rate / (self._rate * voice.warp)), 200)
        sound = signal.lfilter([1, voice.tilt], [1], sound)
        sound = np.pad(sound * 2500 / sound.std(), round(rate * random.uniform(0.15, 0.3)))
        noise = 2500 * 10 ** (-random.uniform(15, 25) / 20) * random.standard_normal(len(sound))
        return np.clip(sound + noise, -32768, 32767).astype(np.int16)
