"""Kaldi's MFCCs and pitch, without Kaldi's programs."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.errors import BadUtteranceError, UsageError, require
from kaldi_kev.core.options import flag
from kaldi_kev.kaldi.mfcc_options import MfccOptions

_ZERO_CROSSINGS = 6  # on each side of Kaldi's resampling filter
_FRAMING = ("sample_frequency", "frame_length", "frame_shift", "snip_edges")  # options that pitch has too
_WHEEL_NAMES = {  # of the options that kaldi-native-fbank names otherwise
    "sample_frequency": "samp_freq",
    "frame_length": "frame_length_ms",
    "frame_shift": "frame_shift_ms",
    "preemphasis_coefficient": "preemph_coeff",
    "num_mel_bins": "num_bins",
}


def _configure(values: Mapping[str, Any], *groups: Any) -> None:
    """Set each of Kaldi's options in those of the wheel's `groups` of options that have it."""
    for option, value in values.items():
        name = _WHEEL_NAMES.get(option, option)
        for group in groups:
            if hasattr(group, name):
                setattr(group, name, value)


def _resample(samples: Array, rate: int, wanted: int) -> Array:
    """Resample with Kaldi's filter: a sinc under a Hann window, which cuts at 99% of the lower Nyquist frequency."""
    from scipy.signal import resample_poly

    up, down = Fraction(wanted, rate).as_integer_ratio()
    cutoff = 0.99 / max(up, down)
    half = int(_ZERO_CROSSINGS / cutoff)
    crossings = cutoff * np.arange(-half, half + 1)
    taps = cutoff * np.sinc(crossings) * np.cos(np.pi / 2 * crossings / _ZERO_CROSSINGS) ** 2
    return resample_poly(samples, up, down, window=taps.astype(np.float32))


def _warped_cepstra(windows: Array, options: MfccOptions) -> Array:
    """Compute MFCCs with VTLN, which the wheel lacks, from its windowed frames. They have C0, and no energy."""
    from scipy.fft import dct

    power = np.abs(np.fft.rfft(windows, options.fft_size)[:, :-1]) ** 2
    energies = np.maximum(power @ options.mel_filters(options.vtln_warp).T, np.finfo(np.float32).eps)
    cepstra = dct(np.log(energies), norm="ortho")[:, : options.num_ceps]
    if lifter := options.cepstral_lifter:
        cepstra *= 1 + lifter / 2 * np.sin(np.pi * np.arange(options.num_ceps) / lifter)
    return np.column_stack([cepstra[:, 1:], math.sqrt(2) * cepstra[:, 0]]) if options.htk_compat else cepstra


@dataclass(frozen=True)
class FrontEnd:
    """Computes a data folder's features from samples. `pitch` has Kaldi's pitch options of both groups, by name."""

    options: MfccOptions
    pitch: Mapping[str, Any] | None = None

    @property
    def dim(self) -> int:
        return self.options.num_ceps + sum(on for name, on in (self.pitch or {}).items() if name.startswith("add_"))

    @property
    def shift(self) -> float:
        """The seconds from one frame to the next."""
        return self._in_whole_samples(self.options.frame_shift)

    def _in_whole_samples(self, milliseconds: float) -> float:
        """Give the seconds that Kaldi makes of a length: it rounds down to whole samples, from single precision."""
        rate = self.options.sample_frequency
        return int(rate * 0.001 * float(np.float32(milliseconds))) / rate

    def with_shift(self, seconds: float) -> FrontEnd:
        """Make the front end that times stored features, whose frames are said to be `seconds` apart."""
        if math.isclose(1000 * seconds, self.options.frame_shift):
            return self
        return _OfUnknownRate(replace(self.options, frame_shift=1000 * seconds), self.pitch)

    def _pitch_options(self) -> dict[str, Any]:
        return {name: getattr(self.options, name) for name in _FRAMING} | dict(self.pitch or {})

    def config_files(self) -> dict[str, bytes]:
        """Write the options as `steps/make_mfcc.sh` takes them, or with pitch as `steps/make_mfcc_pitch.sh` does."""
        files = {"mfcc.conf": self.options.as_config()}
        if self.pitch is not None:
            for name, value in self._pitch_options().items():
                file = "pitch_postprocess.conf" if name.startswith("add_") else "pitch.conf"
                files[file] = files.get(file, "") + f"{flag(name)}={str(value).lower()}\n"
        return {name: text.encode() for name, text in files.items()}

    def with_options(self, **changes: Any) -> FrontEnd:
        return replace(self, options=replace(self.options, **changes))

    def warped(self, factor: float) -> FrontEnd:
        """Make the front end for a speaker's or an utterance's VTLN factor."""
        try:
            return self.with_options(vtln_warp=factor)
        except UsageError as error:
            raise BadUtteranceError("its VTLN factor does not fit the MFCC options; correct it", str(error)) from None

    def time(self, frame: int) -> float:
        """Give the second at which a frame begins: halfway between its centre and that of the frame before."""
        lead = (self._in_whole_samples(self.options.frame_length) - self.shift) / 2 if self.options.snip_edges else 0
        return frame * self.shift + lead

    def _mono(self, samples: Array, rate: int) -> Array:
        options = self.options
        wanted = round(self.options.sample_frequency)
        if options.channel >= len(samples):
            raise BadUtteranceError(f"the audio has no channel {options.channel}; correct --channel")
        if samples.shape[1] < options.min_duration * rate:
            raise BadUtteranceError("it is shorter than --min-duration; remove it")
        mono = np.asarray(samples[max(options.channel, 0)], np.float32)
        if not (np.abs(mono) < 1e12).all():
            raise BadUtteranceError("its audio holds a NaN or an infinity; convert it again")
        allow = "allow_downsample" if rate > wanted else "allow_upsample"
        if rate != wanted and not getattr(options, allow):
            raise BadUtteranceError(
                f"the audio has {rate} samples a second, and the MFCC options {wanted}; add {flag(allow)} to them, "
                "or correct --sample-frequency"
            )
        return mono if rate == wanted or not len(mono) else _resample(mono, rate, wanted)

    def _mfcc(self, mono: Array) -> Array:
        fbank = require("kaldi_native_fbank", "host")
        own = self.options
        theirs = fbank.MfccOptions()
        _configure(vars(own) | {"dither": 0}, theirs, theirs.frame_opts, theirs.mel_opts)
        features = self._frames(fbank.OnlineMfcc(theirs), mono)
        if own.vtln_warp == 1:
            return features
        unpadded = fbank.RawAudioSamplesOptions()
        unpadded.frame_opts = theirs.frame_opts
        unpadded.frame_opts.round_to_power_of_two = False  # Padding overruns its buffer.
        warped = _warped_cepstra(self._frames(fbank.OnlineRawAudioSamples(unpadded), mono), own).astype(np.float32)
        if own.use_energy:
            column = -1 if own.htk_compat else 0
            warped[:, column] = features[:, column]
        return warped

    def _frames(self, computer: Any, mono: Array) -> Array:
        """Run one of the wheel's extractors over the samples, and collect its frames."""
        # The wheel's dither cannot be seeded. Ours is, by the audio itself, so that every run repeats.
        random = np.random.default_rng(zlib.crc32(mono.tobytes()))
        own = self.options
        for part in blocks(len(mono), 1 << 18):
            noise = own.dither * random.standard_normal(part.stop - part.start, np.float32) if own.dither else 0
            computer.accept_waveform(own.sample_frequency, (mono[part] + noise).tolist())
        computer.input_finished()
        return np.array([computer.get_frame(i) for i in range(computer.num_frames_ready)], np.float32)

    def features(self, samples: Array, rate: int) -> Array:
        """Compute the features of (channels, samples) on the 16-bit scale."""
        mono = self._mono(samples, rate)
        if len(mono) < self.options.sample_frequency * self.options.frame_length / 1000:
            raise BadUtteranceError("it is shorter than a frame; remove it, or correct its times")
        features = self._mfcc(mono)
        if not np.isfinite(features).all():
            raise BadUtteranceError("its features are not finite; check the MFCC options against the model's own")
        if self.options.subtract_mean:
            features -= features.mean(axis=0)
        if self.pitch is None:
            return features
        fbank = require("kaldi_native_fbank", "host")
        groups = fbank.PitchExtractionOptions(), fbank.ProcessPitchOptions()
        _configure(self._pitch_options(), *groups)
        pitch = fbank.compute_and_process_kaldi_pitch(*groups, mono.tolist())
        if not len(pitch):
            raise BadUtteranceError("it is too short for pitch; remove it, or correct its times")
        return np.hstack([features[: len(pitch)], pitch[: len(features)]])


class _OfUnknownRate(FrontEnd):
    """Times features that other options made, so that nothing is known of their samples."""

    def _in_whole_samples(self, milliseconds: float) -> float:
        return milliseconds / 1000
