"""Stores of profiles, `export`, speech without transcripts, and a live speaker who is saved and loaded."""

import pickle
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kaldi_kev
from kaldi_kev.adapt.files.profiles import StoredProfile
from tests.recording_fixtures import RATE
from tests.support import RELEASED, ROOT, contents, edit, visible

ADD, ALONE = "--add=true", "--cohort=false"


def part(name, *takes):
    """A corpus of some of ann's and bob's takes."""
    for speaker in ("ann", "bob"):
        for path in (path for take in takes for path in Path("corpus", speaker).glob(f"take{take}.*")):
            Path(name, speaker).mkdir(parents=True, exist_ok=True)
            shutil.copy(path, Path(name, speaker))
    return name


def means(folder):
    return kaldi_kev.load_model(f"{folder}/final.mdl").means


def test_export_gives_the_folder_and_the_zip_that_enrol_writes(enrol, kev, pack):
    enrol("--transform", ALONE)
    enrol("--output=profile", out="store")
    assert sorted(visible("store")) == ["account.txt", "ann.profile", "bob.profile", "cy.profile"]
    kev("export", ALONE, "exp", "store/ann.profile", "ann")
    assert visible("ann") == visible("out/ann")
    assert "--overwrite=true" in kev("export", "exp", "store/bob.profile", "ann", status=255).err
    enrol("--output=zip", ALONE, model=pack(), out="zips")
    enrol(ADD, model="model.zip", out="of_mfa")
    kev("export", ALONE, "model.zip", "of_mfa/bob.profile", "bob.zip")
    assert zipfile.is_zipfile("bob.zip") and Path("bob.zip").read_bytes() == Path("zips/bob/bob.zip").read_bytes()


def test_a_store_grows_without_the_earlier_recordings_and_counts_speech_once(enrol, kev):
    enrol(ADD, out="whole")
    enrol(ADD, source=part("first", 0), out="store")
    shutil.rmtree("first")
    enrol(ADD, source=part("second", 1, 2), out="store")
    before = visible("store")["ann.profile"]
    Path("corpus/ann/take0.wav").rename("corpus/ann/renamed.wav")
    Path("corpus/ann/take0.lab").rename("corpus/ann/renamed.lab")
    assert "has already, and which count once: 6" in enrol(ADD, "--write-textgrids=grids", out="store").err
    assert visible("store")["ann.profile"] == before and len(list(Path("grids").rglob("*.TextGrid"))) == 9
    assert (
        "Set aside" not in enrol(ADD, out="store").err
        and "--add=true" in enrol("--output=profile", out="store", status=255).err
    )
    for store in ("whole", "store"):
        kev("export", "exp", f"{store}/bob.profile", f"{store}_bob")
    change = np.abs(means("whole_bob") - means("exp")).mean()
    assert np.abs(means("store_bob") - means("whole_bob")).mean() < 0.1 * change


def test_a_store_gives_the_cohorts_start_and_a_profile_outside_it_still_exports(enrol, kev):
    assert "speakers from what the other speakers share" in enrol("--transform").err
    enrol(ADD, out="store")
    Path("store/damaged.profile").write_text("KEVVOICE")
    said = kev("export", "exp", "store/bob.profile", "among").err
    assert "Starting 1 of 1" in said and "Not learning from 1 profile in store" in said
    assert "Starting" not in kev("export", "exp", shutil.copy("store/bob.profile", "."), "copied").err
    kev("export", ALONE, "exp", "store/bob.profile", "alone")
    assert visible("copied") == visible("alone")
    among, alone = (np.abs(means(folder) - means("out/bob")).mean() for folder in ("among", "alone"))
    assert among < 0.7 * alone  # Not equal: the labels that enrol pools are those of its first pass.


def test_a_store_of_another_model_is_refused_and_left_alone(enrol, kev):
    Path("store").mkdir()
    shutil.copy(RELEASED / "v1.profile", "store/dee.profile")
    before = contents("store")
    assert "store/dee.profile: it belongs to another model" in enrol(ADD, out="store", status=255).err
    assert "another model" in kev("export", "exp", "store/dee.profile", "dee", status=255).err
    assert contents("store") == before and not Path("dee").exists()


@pytest.fixture
def graph(home):
    return f"--graph={home}/exp/graph"


def test_recordings_without_transcripts_are_learnt_from(enrol, graph):
    enrol(ALONE, out="told")
    for path in (*Path("corpus/ann").glob("*.lab"), Path("corpus/bob/take1.lab")):
        path.unlink()
    assert "and left out 4" in enrol(ALONE, out="without").err
    assert "Used 9 utterances of 3 speakers" in enrol(ALONE, graph, "--write-textgrids=grids").err
    assert "ann/take0.wav,ann" in Path("grids/utterances.csv").read_text() and not Path("grids/ann").exists()
    assert visible("out/cy") == visible("told/cy") and visible("out/bob") != visible("without/bob")
    step, wanted = (means(folder) - means("exp") for folder in ("out/ann", "told/ann"))
    assert np.corrcoef(step.ravel(), wanted.ravel())[0, 1] > 0.5


def test_a_transcript_that_comes_later_replaces_the_decoded_labels(enrol, graph):
    Path(part("untold", 0), "ann/take0.lab").unlink()
    for source, is_told in (("untold", False), ("corpus", True), ("untold", True)):
        enrol(ADD, graph, source=source)
        assert all(one.transcript for one in StoredProfile.read("out/ann.profile").heard.values()) == is_told
    assert len(StoredProfile.read("out/ann.profile").heard) == 3


def test_a_data_folder_needs_no_text_and_the_graph_brings_its_words(copy, kev):
    edit("data/test/text", "^spkX.*\n", "")
    for out in ("some", "none"):
        assert "Used 8 utterances" in kev("enrol", "--graph=exp/tri3/graph", "exp/tri3", "data/test", out).err
        Path("data/test/text").unlink(missing_ok=True)


def test_a_live_speaker_transcribes_and_goes_on_from_a_profile(corpus, home, takes):
    system = kaldi_kev.load_system("exp", lexicon="exp/lexicon.txt", graph=home / "exp/graph")
    ann = system.speaker("ann").add(takes[0].samples, " ".join(takes[0].words), rate=RATE)
    before = ann.model.means
    heard = ann.transcribe("corpus/ann/take1.wav")
    assert sum(mine == said for mine, said in zip(heard, takes[1].words, strict=True)) >= 2
    ann.save("ann.profile")
    for again in (system.load_speaker("ann.profile"), pickle.loads(pickle.dumps(ann))):
        assert again.name == "ann" and not np.array_equal(again.model.means, before)
        assert_array_equal(again.model.means, ann.model.means)
        aligned = again.align("corpus/ann/take2.wav", " ".join(takes[2].words))
        assert [word.text for word in aligned.words] == takes[2].words
        assert len(again.transcribe("corpus/ann/take1.wav")) == len(heard)
        assert_array_equal(again.model.means, ann.model.means)
    with pytest.raises(kaldi_kev.KevError, match="overwrite=True"):
        ann.save("ann.profile")
    with pytest.raises(kaldi_kev.KevError, match="graph="):
        kaldi_kev.load_system("exp", lexicon="exp/lexicon.txt").speaker().transcribe("corpus/ann/take1.wav")


def test_old_speech_is_not_gone_over_again(corpus, takes, monkeypatch):
    """What the last of many additions accumulates is as much as an early one does."""
    ann, counts = kaldi_kev.load_system("exp", lexicon="exp/lexicon.txt").speaker("ann"), []
    accumulate = kaldi_kev.adapt.speaker.AdaptingSpeaker.accumulate

    def counting(speaker, utterances, *more):
        counts[-1] += sum(one.weights.sum() for one in utterances)
        return accumulate(speaker, utterances, *more)

    monkeypatch.setattr("kaldi_kev.adapt.speaker.AdaptingSpeaker.accumulate", counting)
    monkeypatch.setattr("kaldi_kev.api.recordings._MOST_RECENT", 400)
    for number in range(16):
        counts.append(0)
        take = takes[number % 3]
        assert ann.add(take.samples[number:], " ".join(take.words), rate=RATE).transform.any()
    assert max(counts[-4:]) < 1.3 * max(counts[:4])


def test_the_lines_of_the_manual(corpus, home, pack, kev):
    page = (ROOT / "docs/profiles.md").read_text()
    Path(pack()).rename("english.zip")
    shutil.copy("exp/lexicon.txt", "english.dict")
    shutil.copy("corpus/ann/take0.wav", "hello.wav")
    shutil.copytree(home / "exp/graph", "graph")
    for day, take in (("monday", 0), ("tuesday", 1)):
        Path(part(day, take), "ann").rename(f"{day}/alice")
    for line in re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1].splitlines():
        kev(*line.split()[1:])
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert zipfile.is_zipfile("alice.zip") and len(StoredProfile.read("store/alice.profile").heard) == 2
    assert [one.transcript != 0 for one in StoredProfile.read("alice.profile").heard.values()] == [True]
