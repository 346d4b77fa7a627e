"""Recordings that are cut off, streamed, padded, quiet or in stereo."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from kaldi_kev import KevError
from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.audio.corpus.formats.audio import Audio
from kaldi_kev.audio.corpus.sound import one_channel, sound_of
from kaldi_kev.core.account import Account
from kaldi_kev.kaldi.mfcc_options import MfccOptions

NOISE = np.random.default_rng(0).normal(0, 0.1, 32000)


def sound(samples, account=None, **more):
    return sound_of(
        np.float32(32768) * samples[None].astype(np.float32),
        16000,
        0.0,
        FrontEnd(MfccOptions()),
        "it",
        account or Account(),
        **more,
    )


@pytest.mark.parametrize("kind", ["WAV", "AIFF", "AU", "FLAC", "OGG", "MP3", "NIST", "W64"])
def test_a_file_that_is_cut_off_is_refused(tmp_path, kind):
    soundfile.write(path := tmp_path / "u", np.tile(NOISE, 3), 16000, format=kind)
    assert Audio(path).read()[0].shape == (1, 96000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(KevError, match=r"shorter than its header|cannot be read"):
        Audio(path).read()


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0xFFFFFFFF])
def test_a_streamed_wav_is_read(tmp_path, size):
    soundfile.write(path := tmp_path / "u.wav", NOISE, 16000)
    whole, content, field = Audio(path).read()[0], path.read_bytes(), size.to_bytes(4, "little")
    path.write_bytes(content[:4] + field + content[8:40] + field + content[44:])
    assert_array_equal(Audio(path).read()[0], whole)


@pytest.mark.parametrize(("rate", "channels", "order"), [(44100, 1, 1), (44100, 2, -1), (16000, 1, 1), (16000, 2, 1)])
def test_an_mp3_without_a_length_is_read_to_its_end(tmp_path, rate, channels, order):
    samples = np.r_[NOISE[: rate // 4], 0.2 * np.sin(np.arange(3 * rate) / 20)][::order, None].repeat(channels, axis=1)
    soundfile.write(path := tmp_path / "u.mp3", samples, rate, bitrate_mode="VARIABLE", compression_level=0.3)
    content = path.read_bytes()
    path.write_bytes(content[content.index(content[:2], content.index(b"LAME") + 36) :])
    assert Audio(Path(path)).read()[0].shape[1] / rate == pytest.approx(3.25, abs=0.15)


def test_zeros_at_the_edges_only_move_the_times():
    plain, padded = sound(NOISE), sound(np.r_[np.zeros(16000), NOISE, np.zeros(4000)], account := Account())
    assert_array_equal(padded.static, plain.static)
    assert (padded.start, padded.end) == (1, 3) and "digital silence" in next(account.warnings())


def test_zeros_inside_look_like_a_pause_and_are_not_learnt_from():
    found = sound(np.r_[NOISE[:8000] / 30, NOISE[:8000], np.zeros(16000), NOISE[:16000]])
    assert np.flatnonzero(~found.is_real)[[0, -1]].tolist() == pytest.approx([99, 199], abs=1)
    assert found.static[150, 0] == pytest.approx(found.static[:40, 0].mean(), abs=0.3)
    with pytest.raises(KevError, match="all zeros"):
        sound(np.zeros(9000))


def test_a_very_quiet_recording_is_amplified_but_not_a_quiet_part_of_a_loud_one():
    assert_allclose(sound(NOISE * 1e-6).static[:, 1:], sound(NOISE).static[:, 1:], atol=1)
    assert (
        sound(NOISE / 100, recording_peak=lambda: 9000).static[:, 0].mean() < sound(NOISE / 100).static[:, 0].mean() - 5
    )


def test_which_channel_is_taken_and_when_that_is_said():
    stereo, account = np.array([NOISE, NOISE[::-1]]), Account()
    assert_array_equal(one_channel(stereo * [[0], [1]], None, "auto", "dead", account), stereo[1:])
    assert_array_equal(one_channel(stereo[[0, 0]], None, "auto", "copies", account), stereo[:1])
    assert_array_equal(one_channel(stereo, 0, "1", "chosen", account), stereo[1:])
    assert_array_equal(one_channel(stereo, None, "mix", "mixed", account)[0], stereo.mean(axis=0))
    assert_array_equal(one_channel(stereo, None, "auto", "open", account), stereo[:1])
    assert list(account.remarks.values()) == [["open (channel 0)"]]


def test_a_semicolon_in_a_command_does_not_cut_the_cause_short():
    with pytest.raises(KevError, match="its audio cannot be read") as caught:
        Audio("true; exit 3 |").read()
    assert "status 3" in caught.value.detail and caught.value.detail.count("; ") == 2
