"""The files with which Kaldi's online decoder, `online2-wav-gmm-latgen-faster`, takes a speaker's folder."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

from kaldi_kev.adapt.profile import Profile
from kaldi_kev.audio.pretrained import PretrainedModel
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import KevError
from kaldi_kev.kaldi.tables import serialise
from kaldi_kev.kaldi.writer import Writer

_WINDOW = 6000  # frames of running CMVN. What the speech so far lacks of them comes from the enrolment.

# The decoder stops without a basis for fMLLR. It gets an empty one, and never enough frames to use it.
_DECODING = """\
--mfcc-config={0}/conf/mfcc.conf
--cmvn-config={0}/conf/online_cmvn.conf
--global-cmvn-stats={0}/conf/speaker_cmvn.stats
--splice-feats=true
--splice-config={0}/conf/splice.conf
--lda-matrix={0}/final.mat
--model={0}/final.mdl
--silence-phones={1}
--endpoint.silence-phones={1}
--fmllr-basis={0}/conf/unused.basis
--basis.fmllr-min-count=1e30
--adaptation-first-utt-delay=1e6
--adaptation-delay=1e6
"""
FILES = ("online_decoding.conf", "online_cmvn.conf", "mfcc.conf", "splice.conf", "speaker_cmvn.stats", "unused.basis")


def check_online(model: PretrainedModel, profile: Profile, out: Path) -> None:
    """Refuse what the online decoder cannot compute or name."""
    options = model.front_end.options
    faults = {
        "an MFA zip holds no such set-up; give a folder": out.suffix.lower() == ".zip",
        "Kaldi would take a # in its path for a comment; give another folder": "#" in str(out.resolve()),
        "the MFCC options of the model are not known; give --mfcc-config": not model.knows_front_end,
        "the profile has no CMVN statistics to start from; enrol the speaker on recordings": not profile.frames,
        "the features have more than MFCCs, such as pitch, which it computes otherwise; decode offline": (
            profile.cmvn.shape[1] != 1 + options.num_ceps
        ),
        "it has no --subtract-mean, --vtln-warp, --channel or reversed CMVN; decode offline": (
            options.subtract_mean or options.vtln_warp != 1 or options.channel > 0 or model.folder.pipeline.reverse
        ),
    }
    for fault in filter(faults.get, faults):
        raise KevError(f"{out}: it cannot be made for the online decoder, since {fault}")


def online_files(model: PretrainedModel, profile: Profile, splice_opts: bytes, out: Path) -> dict[str, bytes]:
    """Make the files of `conf/` by name, for a speaker's folder `out` whose final.mat has all that follows CMVN."""
    dim = model.folder.si_model.gmm.dim
    basis = Writer(binary=False)
    basis.put("<BASISFMLLRPARAM>", "<NUMBASIS>", 1, "<BASIS>", np.zeros((dim, dim + 1)), "</BASISFMLLRPARAM>")
    cmvn = [f"--{name}={_WINDOW}" for name in ("cmn-window", "speaker-frames", "global-frames")]
    texts = (
        _DECODING.format(out.resolve(), ":".join(map(str, profile.system.silence_phones))),
        "\n".join([*cmvn, *model.folder.pipeline.options("cmvn_opts"), ""]),
        dataclasses.replace(model.front_end.options, channel=-1, min_duration=0.0).as_config(),
    )
    rest = splice_opts.replace(b" ", b"\n"), serialise(Writer.matrix, profile.cmvn), basis.getvalue()
    return dict(zip(FILES, (*map(encode, texts), *rest), strict=True))
