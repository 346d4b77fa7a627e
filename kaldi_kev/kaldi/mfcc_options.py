"""The options of `compute-mfcc-feats`, as a `mfcc.conf` holds them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import build, changed, fields_of, flag, option, parse_values, spelt
from kaldi_kev.kaldi.options import read_options
from kaldi_kev.kaldi.streams import PathName

_WINDOWS = ("povey", "hamming", "hanning", "rectangular", "sine", "blackman")
_WITHOUT_EFFECT = ("verbose", "print_args", "max_feature_vectors", "debug_mel", "write_utt2dur")
_SHAPING = (  # the options that make features of another kind, and not just other frames or other noise
    *("sample_frequency", "frame_length", "frame_shift", "preemphasis_coefficient", "remove_dc_offset", "window_type"),
    *("num_mel_bins", "low_freq", "num_ceps", "use_energy", "cepstral_lifter", "htk_compat", "subtract_mean"),
)


@dataclass(frozen=True, kw_only=True)
class MfccOptions:
    """The options of `compute-mfcc-feats`, with its defaults. The wheel ends the process on values out of range."""

    sample_frequency: float = option(16000.0, least=1000, most=384000)
    frame_length: float = option(25.0, least=2, most=1000)
    frame_shift: float = option(10.0, least=1, most=1000)
    dither: float = option(1.0, least=0, most=1e4)
    preemphasis_coefficient: float = option(0.97, least=0, most=1)
    remove_dc_offset: bool = option(True)
    window_type: str = option("povey", choices=_WINDOWS)
    blackman_coeff: float = option(0.42)
    round_to_power_of_two: bool = option(True)
    snip_edges: bool = option(True)
    num_mel_bins: int = option(23, least=3, most=256)
    low_freq: float = option(20.0, least=0)
    high_freq: float = option(0.0)
    num_ceps: int = option(13, least=1)
    use_energy: bool = option(True)
    energy_floor: float = option(0.0, least=0)
    raw_energy: bool = option(True)
    cepstral_lifter: float = option(22.0, least=0)
    htk_compat: bool = option(False)
    allow_downsample: bool = option(False)
    allow_upsample: bool = option(False)
    channel: int = option(-1, least=-1)
    subtract_mean: bool = option(False)
    min_duration: float = option(0.0)
    vtln_warp: float = option(1.0, above=0)
    vtln_low: float = option(100.0)
    vtln_high: float = option(-500.0)
    output_format: str = option("kaldi", choices=("kaldi",))

    def __post_init__(self) -> None:
        high = self._in_hertz(self.high_freq)
        if not self.low_freq < high <= self.sample_frequency / 2:
            raise UsageError(f"the band {self.low_freq:g} to {high:g} Hz does not fit the sample frequency; correct it")
        if self.num_ceps > self.num_mel_bins:
            raise UsageError(f"--num-ceps={self.num_ceps}: more than the mel bins; give at most {self.num_mel_bins}")
        if self.fft_size % 2 or not all(self.mel_filters(warp).any(axis=1).all() for warp in {1, self.vtln_warp}):
            raise UsageError(
                f"--num-mel-bins={self.num_mel_bins}: the window is odd, or too short for them; give fewer"
            )

    def _in_hertz(self, frequency: float) -> float:
        """Resolve a frequency of 0 or less, which Kaldi counts down from the Nyquist frequency."""
        return frequency if frequency > 0 else self.sample_frequency / 2 + frequency

    @property
    def fft_size(self) -> int:
        size = int(self.sample_frequency * self.frame_length / 1000)
        return 1 << (size - 1).bit_length() if self.round_to_power_of_two else size

    def mel_filters(self, warp: float) -> Array:
        """Make the triangular filters (mel bins, FFT bins), on a frequency axis warped as Kaldi's VTLN warps it."""
        low, high = self.low_freq, self._in_hertz(self.high_freq)
        edges = np.linspace(math.log1p(low / 700), math.log1p(high / 700), self.num_mel_bins + 2)
        if warp != 1:
            top = self._in_hertz(self.vtln_high)
            first, last = self.vtln_low * max(1, warp), top * min(1, warp)
            if not (warp > 0 and low < self.vtln_low <= first < last <= top < high):
                raise UsageError(f"the warp {warp:g} does not fit --vtln-low, --vtln-high and the band; correct it")
            hertz = np.interp(700 * np.expm1(edges), [low, first, last, high], [low, first / warp, last / warp, high])
            edges = np.log1p(hertz / 700)
        bins = np.log1p(np.arange(self.fft_size // 2) * self.sample_frequency / self.fft_size / 700)
        left, centre, right = edges[:-2, None], edges[1:-1, None], edges[2:, None]
        return np.maximum(np.minimum((bins - left) / (centre - left), (right - bins) / (right - centre)), 0)

    @classmethod
    def read(cls, path: PathName) -> MfccOptions:
        try:
            texts = {name: text for name, text in read_options(path).items() if name not in _WITHOUT_EFFECT}
        except UsageError as error:  # The fault is in a file, which the message names, and not on the command line.
            raise KevError(str(error)) from None
        try:
            if unknown := [name for name in texts if name not in fields_of(cls)]:
                raise UsageError(f"{flag(unknown[0])} is not supported without Kaldi; use steps/make_mfcc.sh")
            return build(cls, parse_values(cls, texts), "mfcc.conf")
        except UsageError as error:
            raise KevError(f"{path}: {error}") from None

    def as_config(self) -> str:
        """Write the options that differ from Kaldi's defaults, as a `mfcc.conf` has them."""
        return "".join(f"{spelt(name, getattr(self, name))}\n" for name in fields_of(self) if name in changed(self))

    def kind(self) -> dict[str, Any]:
        """Give the options that must be equal, for two sets of features to be of one kind."""
        return {name: getattr(self, name) for name in _SHAPING} | {"high_freq": self._in_hertz(self.high_freq)}
