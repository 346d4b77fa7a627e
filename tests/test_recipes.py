"""The TIDIGITS recipe's own code. The recipes themselves need Kaldi and corpora; see their RESULTS."""

import importlib.util
import io
import os
import shutil
import subprocess
import sys
import wave
from pathlib import Path

import numpy as np
import pytest
from desphere import transcode_bytes

from kaldi_kev.experiment.data import DataFolder
from tests.support import ROOT

LOCAL = ROOT / "egs/tidigits/local"


@pytest.fixture
def sphere():
    spec = importlib.util.spec_from_file_location("sphere", ROOT / "tools/sphere.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.sphere


SAMPLES = np.append(np.random.default_rng(0).normal(0, 3000, 1000), [32767, -32768, 0]).astype(np.int16)


@pytest.mark.parametrize("compressed", [False, True])
def test_sphere_files_decode(sphere, compressed):
    with wave.open(io.BytesIO(transcode_bytes(sphere(SAMPLES, 20000, compressed)))) as audio:
        assert audio.getframerate() == 20000 and audio.readframes(9999) == SAMPLES.tobytes()


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg, a second shorten decoder, is not installed")
def test_ffmpeg_reads_our_shorten(sphere, tmp_path):
    (tmp_path / "a.sph").write_bytes(sphere(SAMPLES, 20000, True))
    assert (
        subprocess.check_output(["ffmpeg", "-v", "error", "-i", tmp_path / "a.sph", "-f", "s16le", "-"])
        == SAMPLES.tobytes()
    )


def test_the_corpus_layout_becomes_data_folders_and_folds(tmp_path):
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "egs/common")}
    for command in ([ROOT / "tools/tidigits_standin.py", "corpus", "4", "10"], [LOCAL / "prepare.py", "corpus"]):
        subprocess.run([sys.executable, *command], cwd=tmp_path, env=environment, check=True)
    assert list(tmp_path.glob("corpus/TIDIGITS/TEST/GIRL/*/*.WAV")) and list(
        tmp_path.glob("corpus/tidigits/test/man/*/*.wav")
    )
    data = DataFolder(tmp_path / "data/test")
    assert {speaker.split("_")[0] for speaker in data.utt2spk.values()} == {"man", "woman", "boy", "girl"}
    for key, words in data.text.items():
        assert len(words) - 2 == len(key.split("-")[1]) - 1 and ("zero" in words) == ("z" in key.split("-")[1])
    scored = []
    for fold in range(1, 6):
        lists = {path.stem: set(path.read_text().split()) for path in Path(tmp_path, "lists", str(fold)).iterdir()}
        assert not lists["eval"] & (lists["adapt5"] | lists["adapt10"] | lists["adapt20"])
        scored += lists["eval"]
    assert sorted(scored) == sorted(list(data.text) * 4)
