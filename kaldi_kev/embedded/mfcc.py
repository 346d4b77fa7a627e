"""Kaldi's MFCCs without Kaldi's programs, and without dither."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.extras import require
from kaldi_kev.kaldi.options import convert, flag

# The options of compute-mfcc-feats whose attributes have other names.
_ATTRIBUTES = {
    "sample_frequency": "samp_freq",
    "frame_length": "frame_length_ms",
    "frame_shift": "frame_shift_ms",
    "preemphasis_coefficient": "preemph_coeff",
    "num_mel_bins": "num_bins",
}


def mfcc(samples: Array, rate: int, settings: Mapping[str, str | None], source: object = "the options") -> Array:
    """`samples` are on the 16-bit scale, and `settings` those of a Kaldi mfcc.conf."""
    fbank = require("kaldi_native_fbank", "host")
    options = fbank.MfccOptions()
    options.mel_opts.num_bins = 23
    for name, text in settings.items():
        attribute = _ATTRIBUTES.get(name, name)
        group = next(
            (part for part in (options, options.frame_opts, options.mel_opts) if hasattr(part, attribute)), None
        )
        if group is None:
            raise KevError(f"{source}: {flag(name)} is not supported without Kaldi; use steps/make_mfcc.sh")
        setattr(group, attribute, convert(name, text, type(getattr(group, attribute))))
    if options.frame_opts.samp_freq != rate:
        raise KevError(f"{source}: the audio has {rate} samples a second; set --sample-frequency={rate}, or resample")
    options.frame_opts.dither = 0
    computer = fbank.OnlineMfcc(options)
    computer.accept_waveform(rate, samples.astype(np.float32).tolist())
    computer.input_finished()
    frames = [computer.get_frame(i) for i in range(computer.num_frames_ready)]
    return np.array(frames, np.float32).reshape(len(frames), options.num_ceps)
