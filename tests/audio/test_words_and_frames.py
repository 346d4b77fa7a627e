"""Cut words, optional silence, pitch options, the time of a frame and padded cuts, as a user meets them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio import textgrid

from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.kaldi.mfcc_options import MfccOptions


def tier(path, name):
    return textgrid.openTextgrid(path, False).getTier(name).entries


@pytest.fixture
def align(copy, kev):
    """Work beside rec/ann/u.wav, three seconds of noise, with a small lexicon."""
    Path("rec/ann").mkdir(parents=True)
    soundfile.write("rec/ann/u.wav", np.random.default_rng(0).normal(0, 0.05, 48000), 16000)
    Path("lexicon").write_text("ab a b\nba b a\n's c\n")
    Path("mfcc.conf").write_text("--num-ceps=4\n")
    return lambda *words: kev("align", "--num-threads=1", *words, "grids")


def mfa_model(**meta):
    Path("model").mkdir()
    for name in ("final.mdl", "tree", "phones.txt"):
        shutil.copy(f"exp/mono/{name}", "model")
    usual = {"version": "3.0.0", "optional_silence_phone": "SIL", "oov_phone": "SIL"}
    Path("model/meta.json").write_text(json.dumps(usual | meta))
    return "model"


@pytest.mark.parametrize("source", ["--lexicon=lexicon", "--lang=data/lang"])
def test_a_cut_word_is_one_interval_with_the_phones_of_its_parts(align, source):
    Path("rec/ann/u.lab").write_text("ab-ba, ab")
    align(source, "--mfcc-config=mfcc.conf", "exp/tri1", "rec")
    words, phones = (tier("grids/ann/u.TextGrid", name) for name in ("words", "phones"))
    assert [one.label for one in words] == ["ab-ba", "ab"] and "".join(one.label for one in phones) == "abbaab"
    assert (words[0].start, phones[1].end, words[0].end) == (phones[0].start, phones[2].start, phones[3].end)


def test_an_mfa_model_may_have_no_optional_silence(align):
    Path("rec/ann/u.lab").write_text("ab ba ab's")
    align("--lexicon=lexicon", mfa_model(silence_probability=0.0, features={"num_coefficients": 4}), "rec")
    assert sum(one.end - one.start for one in tier("grids/ann/u.TextGrid", "words")) == pytest.approx(3)


def test_the_folder_of_a_model_with_pitch_has_its_options(align, kev):
    Path("rec/ann/u.lab").write_text("ab ba")
    model = mfa_model(features={"num_coefficients": 2, "use_pitch": True, "max_f0": 700, "snip_edges": False})
    kev("enrol", "--num-threads=1", "--lexicon=lexicon", model, "rec", "out")
    assert {"--max-f0=700.0", "--snip-edges=false"} <= set(Path("out/ann/pitch.conf").read_text().split())
    assert "--add-delta-pitch=false" in Path("out/ann/pitch_postprocess.conf").read_text()
    assert "make_mfcc_pitch.sh" in Path("out/ann/features.txt").read_text()


@pytest.mark.parametrize("rate", [11025, 16000, 22050, 44100])
def test_the_last_frame_is_timed_at_the_end_of_the_sound(rate):
    front_end = FrontEnd(MfccOptions(sample_frequency=rate, dither=0))
    frames = len(front_end.features(np.ones((1, 12 * rate)), rate))
    assert 0 <= 12 - (front_end.time(frames) + front_end.time(0)) < 0.0101
    assert front_end.with_shift(0.01).shift == front_end.shift
    assert front_end.with_shift(0.0116).shift == pytest.approx(0.0116)


@pytest.mark.lhotse
def test_a_padded_cut_has_the_times_of_its_recording(align):
    import lhotse

    cut = lhotse.Recording.from_file("rec/ann/u.wav").to_cut()
    cut.supervisions = [lhotse.SupervisionSegment("one", "u", 1.0, 1.5, text="ab ba", speaker="ann")]
    found = []
    for form in (cut, cut.truncate(offset=0.5).pad(6.0, direction="both")):
        lhotse.CutSet.from_cuts([form]).to_file("cuts.jsonl")
        align("--overwrite", "--lexicon=lexicon", "--mfcc-config=mfcc.conf", "exp/tri1", "cuts.jsonl")
        found.append(tier("grids/u.TextGrid", "words"))
    assert found[0] == found[1] and len(found[0]) == 2
