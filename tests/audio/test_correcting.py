"""Correcting TextGrids as a phonetician does, and aligning again. praatio stands in for Praat."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio import textgrid as praat

import kaldi_kev
from kaldi_kev.audio.corpus import earlier
from kaldi_kev.audio.grids import Grids

OURS, BESIDE = "grids/ann/take0.TextGrid", "corpus/ann/take0.TextGrid"


@pytest.fixture
def align(kev, corpus):
    def run(*options, source="corpus", out="grids", status=0):
        flags = "--lexicon=exp/lexicon.txt", "--num-threads=1", "--overwrite", *options
        return kev("align", *flags, "exp", source, out, status=status).err

    return run


def read(path):
    return {tier.name: list(map(tuple, tier.entries)) for tier in praat.openTextgrid(str(path), False).tiers}


def save(path, tiers, form="long_textgrid", encoding="utf-8"):
    grid, end = praat.Textgrid(), praat.openTextgrid(str(path).replace("corpus", "grids"), False).maxTimestamp
    for name, entries in tiers.items():
        kind = praat.PointTier if entries and len(entries[0]) == 2 else praat.IntervalTier
        grid.addTier(kind(name, entries, 0, end))
    grid.save(str(path), form, True)
    Path(path).write_text(Path(path).read_text(), encoding)


def later(tiers, seconds, only=None):
    def move(time):
        return time + seconds if only in (None, time) else time

    return {name: [(move(a), move(b), text) for a, b, text in own] for name, own in tiers.items()}


def ctm_words(recording, path="ctm"):
    return [line.split()[4] for line in Path(path).read_text().splitlines() if line.split()[0] == recording]


@pytest.mark.parametrize(
    ("path", "form", "encoding"), [(BESIDE, "short_textgrid", "utf-16"), (OURS, "long_textgrid", "utf-16")]
)
def test_all_that_a_person_wrote_survives(align, path, form, encoding):
    align()
    tiers = later(read(OURS), 0.0123456789)
    (start, end, label), *_ = tiers["phones"]
    tiers["phones"][0] = (start, end, label + "\u02b0")
    tiers["words"][1] = (*tiers["words"][1][:2], "Zo\u00eb Lee")
    tiers |= {"accents": [(0.55, "H*")], "VOT": [(start, start + 0.03, "one")], "empty": []}
    tiers |= {"breath": [(0.01, 0.05, "oh")], "segments": [(start, end, "two")]}
    save(path, tiers, form, encoding)
    for _ in range(2):
        said = align("--write-ctm=ctm")
        assert list(read(OURS).items()) == list(tiers.items()) and "Found 3 speakers" in said
        assert "the TextGrid's words are used: 1" in said and "that the model lacks, which are kept" in said
        assert ctm_words("ann/take0")[1] == "Zo\u00eb_Lee" and len(ctm_words("ann/take0")) == 3


@pytest.mark.parametrize("path", [BESIDE, OURS])
def test_corrected_words_outrank_a_longer_transcript(align, path):
    align()
    save(path, kept := {name: own[:1] for name, own in read(OURS).items()})
    assert "the TextGrid's words are used: 1" in align() and read(OURS) == kept


def test_a_tier_that_ours_replaces_stays_too(align):
    align()
    save(BESIDE, {"phones": (vowel := [(0.4, 0.45, "one")])})
    align()
    assert read(OURS)["phones (as given)"] == vowel and len(read(OURS)["phones"]) == 3
    save(BESIDE, first := read(OURS))
    align()
    assert read(OURS) == first


@pytest.mark.parametrize("folder", ["corpus", "grids"])
def test_what_was_changed_teaches_and_copies_learn_too(align, folder):
    align()
    before = {path: read(path) for path in sorted(Path("grids").glob("*/*.TextGrid"))}
    for path, tiers in before.items():
        save(
            Path("corpus" if "cy" in path.parts else folder, *path.parts[1:]),
            later(tiers, 0.033 * ("cy" not in path.parts)),
        )
    for _ in range(2):
        said = align()
        assert " in 6 files" in said and "aligned afresh: 3" in said
        moves = [
            np.subtract(a[:2], b[:2])
            for path in list(before)[6:]
            for a, b in zip(read(path)["words"], before[path]["words"], strict=True)
        ]
        assert 0.01 < np.mean(moves) < 0.04


@pytest.mark.parametrize("out", ["grids", "elsewhere"])
def test_one_moved_boundary_is_a_correction_and_a_further_tier_is_none(align, out):
    align()
    tiers, other = read(OURS), read("grids/bob/take0.TextGrid")
    save(BESIDE, later(tiers, 0.025, only=tiers["words"][1][0]))
    save("corpus/bob/take0.TextGrid", other | {"tones": [(0.5, "H")]})
    said = align(out=out)
    assert re.search("Corrections: [0-9] boundaries in 1 file", said) and "Nothing to learn from 1 TextGrid" in said


def repeat(take, seconds):
    """Have ann say her first take over and over, for at least so many `seconds`. Return the words."""
    samples, rate = soundfile.read("corpus/ann/take0.wav")
    times = 1 + int(seconds * rate / len(samples))
    soundfile.write("corpus/ann/take0.wav", np.tile(samples, times), rate)
    Path("corpus/ann/take0.lab").write_text(" ".join(take.words * times))
    return take.words * times


def test_boundaries_far_from_any_change_do_not_teach(align, takes):
    repeat(takes[0], 12)
    align()
    tiers = read(OURS)
    first = tiers["words"][0][0]
    edges = {time for start, end, _ in tiers["phones"] for time in (start, end)}
    save(OURS, later(tiers, 0.025, only=first))
    taught = int(re.search("Corrections: ([0-9]+)", align())[1])
    assert 1 < taught <= sum(time < first + 2.1 for time in edges) < len(edges) / 2


@pytest.mark.parametrize("last", [BESIDE, OURS])
def test_of_two_corrections_the_later_is_used(align, last):
    align()
    tiers = read(OURS)
    save(BESIDE, later(tiers, 0.011))
    save(OURS, later(tiers, 0.022))
    os.utime(last, (2e9, 2e9))
    assert f"the one saved last is used: 1 ({last})" in align()


def test_an_utterance_left_alone_is_not_vouched_for(align):
    def is_suspect():
        align()
        return ",true," in Path("grids/utterances.csv").read_text().splitlines()[1]

    Path("corpus/ann/take0.lab").write_text("oh two eight six four nine")
    assert is_suspect()
    save(BESIDE, (ours := read(OURS)) | {"tones": [(0.5, "H")]})
    assert is_suspect() and read(OURS) == ours | {"tones": [(0.5, "H")]}
    save(BESIDE, later(ours, -0.004, only=ours["words"][-1][1]))
    assert not is_suspect()


def test_a_mended_tier_of_utterances_outranks_words_left_alone(align):
    align()
    whole = 0, praat.openTextgrid(OURS, False).maxTimestamp
    save(BESIDE, read(OURS) | {"sentence": [(*whole, "one two")], "tones": [(0.5, "H")]})
    assert "the transcript is used: 1" in align() and [one[2] for one in read(OURS)["words"]] == ["one", "two"]


@pytest.mark.parametrize("seconds", [0, 65])
def test_a_data_folders_textgrid_is_corrected_where_it_lies(align, takes, seconds):
    words = repeat(takes[0], seconds)
    Path("data").mkdir()
    for name, value in {"wav.scp": "corpus/ann/take0.wav", "utt2spk": "ann", "text": " ".join(words)}.items():
        Path("data", name).write_text(f"u1 {value}\n")
    align(source="data")
    save("grids/u1.TextGrid", {name: own[:-1] for name, own in later(read("grids/u1.TextGrid"), 0.013).items()})
    assert "Corrections: " in align("--write-ctm=ctm", source="data") and ctm_words("u1") == words[:-1]
    parts = len(Path("grids/utterances.csv").read_text().splitlines()) - 1
    assert (parts > 1) == (seconds > 60)


def test_a_damaged_textgrid_or_memory_costs_nothing_else(align):
    align()
    Path(OURS).write_bytes(b"ooBinaryFile\0")
    Path("grids", earlier.FILE).write_text('"bob/take0.TextGrid"\t[1\n{}\t2\n')
    assert f"save them from Praat as text files: 1 ({OURS})" in align("--write-ctm=ctm")
    assert Path(OURS).read_bytes() == b"ooBinaryFile\0" and len(Path("ctm").read_text().splitlines()) == 24


def test_the_ctm_has_the_words_of_the_textgrids(corpus, takes):
    (corpus / "ann").rename(corpus / "ann lee")
    kaldi_kev.align("exp", "corpus", "grids", lexicon="exp/lexicon.txt", num_threads=1, write_ctm=Path("ctm"))
    kaldi_kev.enrol("exp", "corpus", "out", lexicon="exp/lexicon.txt", num_threads=1, write_ctm="out/ctm")
    rows = [line.split(" ") for line in Path("ctm").read_text().splitlines()]
    assert (
        [row[4] for row in rows]
        == ctm_all(takes)
        == [line.split()[4] for line in Path("out/ctm").read_text().splitlines()]
    )
    assert [row[:2] for row in rows[:3]] == [["ann%20lee/take0", "1"]] * 3
    times = [one[:2] for path in sorted(Path("grids").glob("*/*.TextGrid")) for one in read(path)["words"]]
    np.testing.assert_allclose(np.cumsum(np.array([row[2:4] for row in rows], float), axis=1), times, atol=6e-4)


def ctm_all(takes):
    return [word for take in takes for word in take.words]


@pytest.mark.parametrize("command", ["align", "enrol"])
def test_the_ctm_is_whole_after_a_resumed_or_partial_run(kev, corpus, takes, monkeypatch, command):
    def run(*options, **how):
        kev(
            command,
            "--lexicon=exp/lexicon.txt",
            "--num-threads=1",
            "--write-ctm=ctm",
            *options,
            "exp",
            "corpus",
            "out",
            **how,
        )

    def fail(self, result, add=Grids.add):
        if result.name == "bob":
            raise kaldi_kev.KevError("stopped")
        add(self, result)

    with monkeypatch.context() as patch:
        patch.setattr(Grids, "add", fail)
        run(status=255)
    assert not Path("ctm").exists()
    run()
    (corpus / "bob").rename("bob")
    for _ in range(2):
        assert [line.split()[4] for line in Path("ctm").read_text().splitlines()] == ctm_all(takes)
        run("--overwrite")


def test_the_ctm_replaces_nothing_of_the_users(align):
    assert "overwrite an input" in align("--write-ctm=corpus/ann/take0.lab", status=255)
    assert "two outputs" in align("--write-ctm=grids/utterances.csv", status=255) and not Path("grids").exists()
    Path("ctm").write_text("mine")
    align("--write-ctm=ctm")
    assert Path(".set-aside/1/ctm").read_text() == "mine"
