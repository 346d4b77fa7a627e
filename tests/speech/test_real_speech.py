"""The gains on real speech. These need ../shared/speech, which is not part of the project."""

import json
import subprocess
from pathlib import Path

import pytest

from kaldi_kev.kaldi.tables import read_pairs, write_speakers
from tests.real_kaldi import subset
from tests.support import SPEECH

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not SPEECH.is_dir(), reason="the real-speech tasks in ../shared/speech are absent"),
]

DRAWS = [f"lists/dev/adapt5.{draw}" for draw in (1, 2, 3)]


def evaluate(kev, folder, *arguments):
    kev(
        "evaluate",
        "--nj=2",
        "--train-data=data/train",
        "--ali=ark:kaldi/dev.ali.gz",
        f"--output-dir={folder}",
        *arguments,
    )
    results = json.loads((folder / "results.json").read_text())
    return results["unadapted"]["error"], {
        name: row["error"] for name, row in results["conditions"][0]["systems"].items()
    }


def test_five_words(kev, tmp_path, monkeypatch):
    monkeypatch.chdir(SPEECH / "words")
    before, after = evaluate(
        kev, tmp_path, "--beam=20", "--methods=gp", "exp/mono", "data/dev", "lists/dev/eval", *DRAWS
    )
    assert before == pytest.approx(13.06, abs=0.2)
    assert after["gp"] <= 8.2


def test_one_sentence(kev, tmp_path, monkeypatch):
    monkeypatch.chdir(SPEECH / "phones")
    (tmp_path / "eval").write_text("\n".join(Path("lists/dev/eval").read_text().split()[::3]))
    arguments = ["exp/tri1", "data/dev", tmp_path / "eval", "lists/dev/adapt1.1"]
    before, after = evaluate(kev, tmp_path, "--acoustic-scale=0.2", "--methods=ekev,gp:fit-steps=60", *arguments)
    assert after["ekev"] < before - 0.5
    assert after["gp:fit-steps=60"] < before - 1.5


def test_the_two_commands_with_gmm_latgen_map(kev, kaldi, tmp_path, monkeypatch):
    monkeypatch.chdir(SPEECH / "words")
    common, model = ["--input=ali", "--silence-phones=1"], "exp/mono/final.mdl"
    training = [
        "--spk2utt=ark:data/train/spk2utt",
        model,
        "scp:data/train/feats.scp",
        "ark:gunzip -c exp/mono/ali.*.gz |",
    ]
    kev("train", "--method=ekev", *common, *training, tmp_path / "space")
    utt2spk, rates = read_pairs("data/dev/utt2spk"), []
    subset("data/dev", tmp_path / "eval", set(Path("lists/dev/eval").read_text().split()).__contains__)
    for draw in DRAWS:
        write_speakers(tmp_path, {key: utt2spk[key] for key in Path(draw).read_text().split()})
        kev(
            "adapt",
            f"--space={tmp_path}/space",
            *common,
            f"--spk2utt=ark:{tmp_path}/spk2utt",
            model,
            "scp:data/dev/feats.scp",
            "ark:kaldi/dev.ali.gz",
            f"ark:{tmp_path}/m",
        )
        pipeline = (
            f"gmm-latgen-map --beam=20 --lattice-beam=0.5 --utt2spk=ark:data/dev/utt2spk {model} ark,s,cs:{tmp_path}/m "
            f"exp/mono/graph/HCLG.fst scp:{tmp_path}/eval/feats.scp ark:/dev/null ark,t:- "
            "| awk 'NR == FNR { word[$2] = $1; next } { for (i = 2; i <= NF; i++) $i = word[$i]; print }' "
            "exp/mono/graph/words.txt - | sed 's/ <sil>//g' "
            "| compute-wer --text --mode=present ark:data/dev/text ark:-"
        )
        out = subprocess.run(
            ["bash", "-o", "pipefail", "-c", pipeline], capture_output=True, text=True, check=True
        ).stdout
        assert "Scored 3200 sentences" in out
        rates.append(float(out.split()[1]))
    _, ours = evaluate(
        kev, tmp_path, "--beam=20", f"--space={tmp_path}/space", "exp/mono", "data/dev", "lists/dev/eval", *DRAWS
    )
    print(f"gmm-latgen-map: {sum(rates) / 3:.2f}; embedded: {ours['ekev']:.2f}")
    assert sum(rates) / 3 <= 11.0 and ours["ekev"] <= 11.0
    assert ours["ekev"] == pytest.approx(sum(rates) / 3, abs=0.2)
