"""Kaldi's FSTs and decoder, from the wheels of the `host` extra."""

from kaldi_kev.core.extras import require

kaldifst = require("kaldifst", "host")  # The decoder needs it loaded first.
kaldi_decoder = require("kaldi_decoder", "host")

UNLIMITED = 2**31 - 1  # active states
