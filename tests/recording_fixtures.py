"""Synthetic recordings of three voices, for the demo's model, and that model as MFA packs one."""

import json
import shutil
import zipfile
from dataclasses import dataclass

import numpy as np
import pytest
import soundfile

from kaldi_kev.evaluation.demo.synthesis import DIGITS, Synthesiser, Voice
from kaldi_kev.kaldi.tables import serialise
from kaldi_kev.kaldi.writer import Writer

RATE = 8000


@dataclass
class Take:
    speaker: str
    name: str
    words: list
    samples: np.ndarray


@pytest.fixture(scope="session")
def takes():
    synthesiser, random, found = Synthesiser(), np.random.default_rng(5), []
    for speaker, group in (("ann", "woman"), ("bob", "man"), ("cy", "boy")):
        voice = Voice.draw(group, random)
        for number in range(3):
            words = [str(word) for word in random.choice(DIGITS, 3)]
            found.append(Take(speaker, f"take{number}", words, synthesiser.speak(voice, words, RATE, random)))
    return found


@pytest.fixture
def corpus(takes, home, tmp_path, monkeypatch):
    """Work in a folder with exp/ and corpus/SPEAKER/TAKE.{wav,lab}."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(home / "exp", "exp", ignore=shutil.ignore_patterns("graph", "speakers", "ali.*", "*.space"))
    for take in takes:
        (folder := tmp_path / "corpus" / take.speaker).mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"{take.name}.wav", take.samples, RATE)
        (folder / f"{take.name}.lab").write_text(" ".join(take.words))
    return tmp_path / "corpus"


@pytest.fixture
def enrol(kev, corpus):
    def run(*options, model="exp", source="corpus", out="out", status=0):
        return kev("enrol", "--lexicon=exp/lexicon.txt", "--num-threads=1", *options, model, source, out, status=status)

    return run


@pytest.fixture
def pack(corpus):
    """Write model.zip. Its LDA picks the middle one of seven spliced frames."""

    def write(more=(), **features):
        settings = {
            "sample_frequency": RATE,
            "high_frequency": 4000,
            "use_energy": True,
            "energy_floor": 0,
            "dither": 1,
        }
        meta = {"version": "3.0.0", "features": {**settings, "uses_cmvn": False, "uses_splices": False, **features}}
        files = {name: (corpus.parent / "exp" / name).read_bytes() for name in ("final.mdl", "tree", "phones.txt")}
        files |= {"final.alimdl": files["final.mdl"], "meta.json": json.dumps(meta), "rules.yaml": "rules: []"}
        files["lda.mat"] = serialise(Writer.matrix, np.eye(13, 91, 39))
        with zipfile.ZipFile("model.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in {
                **{f"digits/{name}": content for name, content in files.items()},
                **dict(more),
            }.items():
                archive.writestr(name, content)
        return "model.zip"

    return write
