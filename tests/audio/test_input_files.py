"""The files of a data folder and of a model's folder take effect, or are named."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.audio.corpus.formats.audio import Audio
from kaldi_kev.kaldi.mfcc_options import MfccOptions
from tests.real_kaldi import sh
from tests.support import matrices


@pytest.fixture
def enrol_data(kev, copy):
    """Enrol from a data folder with these files, and return the run with the model's bytes."""
    Path("mfcc.conf").write_text("--num-ceps=4\n")

    def run(*options, data="data/new", model="exp/mono", status=0, **files):
        for folder in ("data/new", "out"):
            shutil.rmtree(folder, ignore_errors=True)
        Path("data/new").mkdir()
        for name, line in {"wav.scp": "u audio/16000.wav", "utt2spk": "u A", "text": "u ab", **files}.items():
            Path("data/new", name).write_text(line + "\n")
        usual = ("--num-threads=1", "--lang=data/lang", "--mfcc-config=mfcc.conf")
        outcome = kev("enrol", *usual, *options, model, data, "out", status=status)
        outcome.models = [path.read_bytes() for path in sorted(Path("out").glob("*/final.mdl"))]
        return outcome

    return run


@pytest.mark.usefixtures("kaldi", "files")
@pytest.mark.parametrize(
    "line",
    [
        "--vtln-warp=0.85",
        "--vtln-warp=1.2 --use-energy=false --htk-compat=true --vtln-low=200 --vtln-high=6000 --snip-edges=false",
        "--vtln-warp=0.9 --htk-compat=true --round-to-power-of-two=false --window-type=hamming --cepstral-lifter=0",
    ],
)
def test_vtln_as_compute_mfcc_feats(tmp_path, line):
    (tmp_path / "conf").write_text(f"--dither=0 {line}")
    sh(f"echo u audio/16000.wav | compute-mfcc-feats --dither=0 {line} scp:- ark:{tmp_path}/theirs")
    ours = FrontEnd(MfccOptions.read(tmp_path / "conf")).features(*Audio("audio/16000.wav").read())
    assert_allclose(ours, matrices(f"ark:{tmp_path}/theirs")["u"], atol=0.02)


def test_warp_factors_by_speaker_or_by_utterance(enrol_data):
    plain, warped = enrol_data().models, enrol_data(spk2warp="A 0.85").models
    assert plain == enrol_data(spk2warp="A 1").models != warped == enrol_data(utt2warp="u 0.85").models
    both = enrol_data(spk2warp="A 0.85", utt2warp="u 1.1")
    assert both.models == warped and "Ignoring data/new/utt2warp" in both.err


@pytest.mark.parametrize("line", ["B 0.9", "A x", "A 0", "A nan", "A 900"])
def test_a_missing_or_bad_warp_factor(enrol_data, line):
    assert "VTLN factor" in enrol_data(spk2warp=line, status=(1, 255)).lines("ERROR")[0]


def test_stored_features_are_used_as_they_are(enrol_data):
    Path("data/test/spk2warp").write_text("spkX 0.9\nspkY 0.9\n")
    said = enrol_data("--channel=1", data="data/test").err
    assert all(f"Ignoring {what}" in said for what in ("data/test/spk2warp", "--mfcc-config", "--channel"))


def test_a_folder_for_online_decoding(enrol_data, plan):
    Path("exp/tri1/tree").rename("exp/tri1/final.oalimdl")
    for run in (enrol_data(model="exp/tri1", status=255), plan("align", status=255)):
        assert "folder that the model was trained in" in run.lines("ERROR")[0]
