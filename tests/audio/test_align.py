"""The loop of aligning, checking and correcting, on synthetic speech."""

import csv
import doctest
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import kaldi_kev
from kaldi_kev.audio.corpus.formats import textgrid
from kaldi_kev.audio.corpus.formats.textgrid import Interval, Tier
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.evaluation.demo.synthesis import DIGITS, Synthesiser, Voice
from tests.recording_fixtures import RATE
from tests.support import visible


@pytest.fixture(scope="session")
def sentences():
    synthesiser, random = Synthesiser(), np.random.default_rng(1)
    voice, texts = Voice.draw("woman", random), [list(map(str, random.permutation(DIGITS)[:8])) for _ in range(6)]
    return [(words, synthesiser.speak(voice, words, RATE, random)) for words in texts]


@pytest.fixture
def dee(corpus, sentences):
    """A fourth speaker, whose utterances are long enough to be judged."""
    (corpus / "dee").mkdir()
    for number, (words, samples) in enumerate(sentences):
        soundfile.write(corpus / f"dee/{number}.wav", samples, RATE)
        (corpus / f"dee/{number}.lab").write_text(" ".join(words))
    return corpus / "dee"


@pytest.fixture
def align(kev, corpus):
    def run(*options, out="grids", status=0):
        return kev(
            "align", "--lexicon=exp/lexicon.txt", "--num-threads=1", *options, "exp", "corpus", out, status=status
        )

    return run


def rows(folder="grids"):
    with open(f"{folder}/utterances.csv", encoding="utf-8-sig", newline="") as table:
        return {row["file"]: row for row in csv.DictReader(table)}


def tiers(path):
    return textgrid.parse(Path(path).read_text(), path)


def times(folder, speaker="cy"):
    return np.array([one[:2] for path in sorted(Path(folder, speaker).iterdir()) for one in tiers(path)[0].intervals])


def test_textgrids_and_no_models_as_enrol_writes_them(align, enrol):
    align()
    enrol("--write-textgrids=theirs")
    ours = visible("grids")
    assert ours.pop("account.txt") and ours == visible("theirs") and len(ours) == 10
    row = rows()["ann/take0.wav"]
    assert list(row) == ["file", "speaker", "start", "end", "score", "suspect", "reason"]
    assert (row["speaker"], row["suspect"], row["reason"], float(row["start"])) == ("ann", "false", "", 0)
    assert float(row["end"]) == pytest.approx(soundfile.info("corpus/ann/take0.wav").duration, abs=1e-3)
    assert "--overwrite=true" in align(status=255).err


def test_wrong_and_partial_transcripts_are_named_and_not_learnt_from(align, enrol, dee, sentences):
    (dee / "0.lab").write_text(" ".join(sentences[1][0]))
    (dee / "2.lab").write_text(" ".join(sentences[2][0][:4]))
    assert re.search(r"Suspect utterances.*: 2 \(corpus/dee/[02].wav", align().err)
    assert [name for name, row in rows().items() if row["suspect"] == "true"] == ["dee/0.wav", "dee/2.wav"]
    assert "do not match" in rows()["dee/0.wav"]["reason"] and Path("grids/dee/0.TextGrid").exists()
    enrol(out="doubted")
    enrol("--keep-suspects", out="kept")
    for name in ("0.wav", "2.wav"):
        (dee / name).unlink()
    enrol(out="without")
    doubted, kept, without = (Path(out, "dee/final.mdl").read_bytes() for out in ("doubted", "kept", "without"))
    assert doubted == without != kept


def test_every_transcript_shifted_by_one_file(align, dee, sentences, kev):
    for number, (words, _) in enumerate(sentences):
        (dee / f"{(number + 1) % 6}.lab").write_text(" ".join(words))
    assert "unadapted (dee)" in align().err
    assert sum(row["suspect"] == "true" for row in rows().values()) == 6
    kev("train-space", "--lexicon=exp/lexicon.txt", "--method=ev", "exp", "corpus", "own.space")
    assert kaldi_kev.load_space("own.space").speakers == ("ann", "bob", "cy")


def test_names_stay_text_and_utterances_left_out_have_a_row(align, corpus):
    (corpus / "ann").rename(corpus / '=1+1,"Zo\u00eb"')
    (corpus / "bob/take0.lab").write_text("zebra")
    align()
    assert rows()['\'=1+1,"Zo\u00eb"/take0.wav']["speaker"] == '\'=1+1,"Zo\u00eb"'
    assert (rows()["bob/take0.wav"]["suspect"], rows()["bob/take0.wav"]["score"]) == ("true", "")


def correct(speakers, shift):
    """Put our TextGrids into the corpus, with every boundary so many seconds later."""
    for path in (path for name in speakers for path in Path("grids", name).iterdir()):
        moved = [
            Tier(tier.name, [Interval(a + shift, b + shift, text) for a, b, text in tier.intervals])
            for tier in tiers(path)
        ]
        Path("corpus", *path.parts[1:]).write_text(textgrid.render(moved, tiers(path)[0].span[1]))


def test_corrections_stay_and_teach_other_speakers(align, dee):
    align()
    correct(["ann", "dee"], 0.03)
    said = align(out="again").err
    before, after = map(float, re.search(r"9 files.*each file.* ([0-9.]+) ms before and ([0-9.]+) ms", said).groups())
    assert before == pytest.approx(30, abs=5) and after < before / 2
    assert np.mean(times("again") - times("grids")) == pytest.approx(0.03, abs=0.01)
    assert_allclose(times("again", "ann"), times("grids", "ann") + 0.03, atol=1e-4)


def test_our_own_output_teaches_nothing(align, dee):
    align()
    correct(["ann", "dee"], 0)
    align(out="again")
    assert_allclose(times("again"), times("grids"), atol=0.002)


def test_without_the_calls_that_only_linux_has(kev, corpus, monkeypatch):
    for name in ("sched_getaffinity", "preadv"):
        monkeypatch.delattr(os, name, raising=False)
    kev("align", "--lexicon=exp/lexicon.txt", "exp", "corpus", "grids")
    shelf = Shelf(0)
    shelf["it"] = np.arange(5)
    assert len(rows()) == 9 and shelf["it"].tolist() == [0, 1, 2, 3, 4]


def test_the_examples_run(pack):
    shutil.move(pack(), "english.zip")
    shutil.copy("exp/lexicon.txt", "english.dict")
    shutil.copytree("corpus", "recordings")
    names = {"align": kaldi_kev.align}
    for named in (kaldi_kev.align, kaldi_kev.UtteranceCheck):
        exec("".join(example.source for example in doctest.DocTestParser().get_examples(named.__doc__)), names)
    assert [row.file for row in names["rows"]] == list(rows()) and names["to_check"] == []
