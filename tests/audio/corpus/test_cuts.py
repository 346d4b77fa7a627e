"""Manifests with the faults of real ones."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile

from kaldi_kev.kaldi.folders.data import DataFolder
from tests.support import matrices

pytestmark = pytest.mark.lhotse

NAMES = ["a", "a-b", "a+b", "a b", "a_b", "a\u00a0b", "A", "\u00e9", "a-", 7, "10", "#0", "x\x01"]


@pytest.fixture
def export(kev, tmp_path):
    import lhotse

    (tmp_path / "mfcc.conf").write_text("--use-energy=false\n")
    soundfile.write(tmp_path / "a.wav", np.r_[np.zeros(8000), 0.1 * np.random.default_rng(0).normal(size=56000)], 16000)
    recording = lhotse.Recording.from_file(tmp_path / "a.wav").to_dict()
    gone = {**recording, "id": "gone", "sources": [{**recording["sources"][0], "source": "absent.wav"}]}
    (tmp_path / "r.jsonl").write_text("".join(json.dumps(one) + "\n" for one in (recording, gone)))

    def run(*changes, status=0):
        usual = {"recording_id": "a", "start": 0, "duration": 1, "channel": 0, "text": "ab", "speaker": "A"}
        lines = (json.dumps({"id": f"u{number}", **usual, **change}) + "\n" for number, change in enumerate(changes))
        (tmp_path / "s.jsonl").write_text("".join(lines))
        paths = (tmp_path / name for name in ("r.jsonl", "s.jsonl", "data"))
        return kev("from-lhotse", f"--mfcc-config={tmp_path}/mfcc.conf", *paths, status=status).err

    return run


def test_each_fault_costs_its_own_supervision_and_is_named(export, tmp_path):
    faults = {
        "duration is not positive": {"duration": -1},
        "after its recording": {"start": 3, "duration": 5},
        "(of elsewhere)): its recording is not in": {"recording_id": "elsewhere"},
        "audio cannot be read": {"recording_id": "gone"},
        "no speaker": {"speaker": None},
        "its channel is not": {"channel": 3},
        "shorter than a frame": {"duration": 0.01},
        "not a number": {"start": "one"},
    }
    said = export({}, {"start": 3, "duration": 1.02, "speaker": 5}, *faults.values())
    assert all(
        cause in said for cause in (*faults, "cut to the end", "Used 2 utterances of 2 speakers, and left out 8")
    )
    features = matrices(f"scp:{tmp_path}/data/feats.scp")
    assert {key: len(one) for key, one in features.items()} == {"5-u1": 98, "A-u0": 98}
    assert 20 < features["A-u0"][3, 0] < 40  # Kaldi's dither keeps digital silence there.


def test_nothing_usable(export, tmp_path):
    assert "For 1 of 1, such as u0, it starts before 0" in export({"duration": -1}, status=1)
    assert not (tmp_path / "data").exists()


def odd_names(export):
    export(
        *(
            {"speaker": name, "id": key, "text": text}
            for name in NAMES
            for key, text in ((f"z {name}", "<s> a\u00a0b\x07"), (f"!{name}", None))
        )
    )


def test_any_names_sort_as_kaldi_needs(export, tmp_path):
    odd_names(export)
    pairs = [line.split(b" ") for line in (tmp_path / "data/utt2spk").read_bytes().splitlines()]
    assert (tmp_path / "data/text").read_text().replace("\n", "").isprintable()
    assert pairs == sorted(pairs) == sorted(pairs, key=lambda pair: pair[::-1])
    assert (
        len(pairs)
        == 2 * len(NAMES)
        == 2 * len({speaker for _, speaker in pairs})
        == len(DataFolder(tmp_path / "data").text)
    )


def test_any_names_pass_validate_data_dir(export, kaldi_scripts, tmp_path):
    odd_names(export)
    # Without a UTF-8 locale of a name that it knows, Kaldi takes every accented letter for unprintable.
    assert (
        subprocess.run([Path("utils/validate_data_dir.sh"), "--no-wav", "--non-print", tmp_path / "data"]).returncode
        == 0
    )
