"""Every form of a corpus gives the same models, and a bad file costs only itself."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose
from praatio import textgrid
from scipy.signal import resample_poly

import kaldi_kev
from kaldi_kev.adapt.settings import Settings
from tests.recording_fixtures import RATE
from tests.support import contents


def offsets(out, speaker="ann"):
    return kaldi_kev.load_model(f"{out}/{speaker}/final.mdl").means - kaldi_kev.load_model("exp/final.mdl").means


def long_recording(takes):
    starts = np.cumsum([0, *(len(take.samples) for take in takes)]) / RATE
    soundfile.write("long.wav", np.concatenate([take.samples for take in takes]), RATE)
    return list(zip(takes, starts.tolist(), starts[1:].tolist(), strict=False))


def data_folder(takes):
    spans, tables = long_recording(takes), {"wav.scp": ["long cat long.wav |"]}
    tables["segments"] = [f"{take.speaker}-{take.name} long {start} {end}" for take, start, end in spans]
    tables["text"] = [f"{take.speaker}-{take.name} {' '.join(take.words)}" for take in takes]
    tables["utt2spk"] = [f"{take.speaker}-{take.name} {take.speaker}" for take in takes]
    for name, lines in tables.items():
        Path("other", name).write_text("\n".join(lines))


def manifests(takes):
    import lhotse

    segments = [
        lhotse.SupervisionSegment(
            take.speaker + take.name, "long", start, end - start, text=" ".join(take.words), speaker=take.speaker
        )
        for take, start, end in long_recording(takes)
    ]
    lhotse.SupervisionSet.from_segments(segments).to_file("other/x_supervisions.jsonl.gz")
    lhotse.RecordingSet.from_recordings([lhotse.Recording.from_file("long.wav")]).to_file("other/x_recordings.jsonl.gz")


def tiers(takes, form="long_textgrid", encoding="utf-8"):
    spans, grid = long_recording(takes), textgrid.Textgrid()
    for name in ("ann", "bob", "cy"):
        entries = [(start, end, " ".join(take.words)) for take, start, end in spans if take.speaker == name]
        grid.addTier(textgrid.IntervalTier(name, entries, 0, spans[-1][2]))
    grid.addTier(textgrid.PointTier("beeps", [(1.0, "x")], 0, spans[-1][2]))
    grid.save("other/long.TextGrid", form, True)
    Path("other/long.TextGrid").write_text(Path("other/long.TextGrid").read_text(), encoding, newline="\r\n")
    shutil.move("long.wav", "other")


def as_people_save(takes):
    forms = [("flac", "PCM_24", "utf-16"), ("WAV", "FLOAT", "utf-8-sig"), ("aiff", "PCM_16", "utf-16-be")]
    for take, (ending, depth, encoding) in zip(takes, forms * 3, strict=True):
        (folder := Path("other", take.speaker, "day one")).mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"{take.name}.{ending}", np.c_[0 * take.samples, take.samples] / 32768, RATE, depth)
        (folder / f"{take.name}.txt").write_text("\u201c" + ",\r\n".join(take.words).title() + "!\u201d", encoding)


@pytest.mark.parametrize(
    "write",
    [
        data_folder,
        pytest.param(manifests, marks=pytest.mark.lhotse),
        tiers,
        lambda takes: tiers(takes, "short_textgrid", "utf-16"),
        as_people_save,
    ],
)
def test_the_same_speech_in_another_form(enrol, takes, write):
    Path("other").mkdir()
    write(takes)
    for source, out in (("corpus", "first"), ("other", "second")):
        assert "Used 9 utterances of 3 speakers, and left out 0" in enrol(source=source, out=out).err
    for speaker in ("ann", "cy"):
        assert_allclose(offsets("second", speaker), offsets("first", speaker), atol=1e-3)


@pytest.mark.parametrize(("ending", "rate"), [("mp3", 44100), ("ogg", 48000), ("wav", 22050)])
def test_other_rates_and_lossy_audio(enrol, takes, ending, rate):
    enrol(out="first")
    for take in takes[:3]:
        os.remove(path := f"corpus/ann/{take.name}.wav")
        soundfile.write(path[:-3] + ending, resample_poly(take.samples / 32768, rate, RATE), rate)
    assert "left out 0" in enrol().err
    assert np.corrcoef(offsets("out").ravel(), offsets("first").ravel())[0, 1] > 0.8


def test_sentences_in_a_tier_named_segments_are_a_transcript(enrol, takes):
    spans, grid = long_recording(takes[:3]), textgrid.Textgrid()
    Path("other/ann").mkdir(parents=True)
    entries = [(start, end, " ".join(take.words)) for take, start, end in spans]
    grid.addTier(textgrid.IntervalTier("segments", entries, 0, spans[-1][2]))
    grid.save("other/ann/long.TextGrid", "long_textgrid", True)
    shutil.move("long.wav", "other/ann")
    assert "Used 3 utterances of 1 speaker, and left out 0" in enrol(source="other").err


def test_an_empty_tier_counts_when_tiers_give_the_channels(enrol, takes):
    Path("other").mkdir()
    tiers(takes)
    grid, (sound, _) = textgrid.openTextgrid("other/long.TextGrid", False), soundfile.read("other/long.wav")
    grid.removeTier("beeps")
    grid.addTier(textgrid.IntervalTier("absent", [], 0, grid.maxTimestamp), 0)
    grid.save("other/long.TextGrid", "long_textgrid", True)
    first = np.arange(len(sound)) < sum(len(take.samples) for take in takes[:3])  # Ann alone is on the first channel.
    soundfile.write("other/long.wav", np.c_[sound * first, sound * ~first], RATE)
    enrol(out="first")
    enrol("--channel=tiers", source="other", out="second")
    assert_allclose(offsets("second", "bob"), offsets("first", "bob"), atol=1e-3)


def test_a_bad_file_costs_only_its_own_utterances(enrol, corpus):
    enrol(out="first")
    good, odd = corpus / "ann/take0.wav", corpus / "..dots $(x) Zo\u00eb".lstrip(".")
    odd.mkdir()
    faults = {
        "audio cannot be read": (b"not audio", ".lab", "one"),
        "transcript is empty": (good.read_bytes(), ".lab", " \n"),
        "none of its words": (good.read_bytes(), ".lab", "zebra"),
        "too short for its transcript": (good.read_bytes(), ".lab", "one " * 50),
        "not a whole TextGrid": (good.read_bytes(), ".TextGrid", 'File type = "ooTextFile"\n"TextGrid" 0 1 <exists> 1'),
        "no .lab, .txt or .TextGrid": (good.read_bytes(), ".doc", "one"),
    }
    for number, (audio, ending, text) in enumerate(faults.values()):
        for folder in (corpus / "ann", odd):
            (folder / f"z{number}.wav").write_bytes(audio)
            (folder / f"z{number}{ending}").write_text(text)
    said = enrol().err
    assert all(cause in said for cause in (*faults, "zebra (2)", "Used 9 utterances", "Left 1 speaker unadapted"))
    assert_allclose(offsets("out"), offsets("first"))
    assert not offsets("out", "dots%20%24%28x%29%20Zo\u00eb").any() and "z5.wav" in Path("out/account.txt").read_text()


def test_nothing_usable_writes_nothing(enrol, corpus):
    for path in corpus.rglob("*.lab"):
        path.write_text("zebra")
    before = set(os.listdir())
    assert "none of its words" in enrol("--write-textgrids=grids", status=1).lines("ERROR")[0]
    assert set(os.listdir()) == before


def test_nothing_is_replaced_unasked(enrol, kev):
    enrol("--write-textgrids=grids")
    before = contents(".")
    assert "--overwrite=true" in enrol(status=255).err
    assert "--overwrite=true" in enrol("--write-textgrids=grids", out="new", status=255).err
    assert "holds the input" in enrol("--overwrite", out="corpus", status=255).err
    Path("out/ann/final.mat").touch()
    kev(
        "enroll",
        "--lexicon=exp/lexicon.txt",
        "--overwrite",
        "--write-textgrids=grids",
        "--num-threads=2",
        "exp",
        "corpus",
        "out",
    )
    assert contents(".") == before


def test_the_api_a_space_and_one_model_for_all(corpus):
    paths = {"lexicon": "exp/lexicon.txt", "num_threads": 1}
    space = kaldi_kev.train_space("exp", corpus, method="ev", **paths)
    space.save("own.space")
    plain, found = (
        kaldi_kev.enrol("exp", corpus, out, space=name, **paths) for out, name in (("a", None), ("b", "own.space"))
    )
    assert space.speakers == tuple(found) == ("ann", "bob", "cy") and 0 < found["bob"].gain != plain["bob"].gain
    (pooled,) = kaldi_kev.enroll("exp", corpus, "c", pooled=True, **paths).values()
    assert pooled.folder == Path("c/pooled") and pooled.seconds == pytest.approx(
        sum(one.seconds for one in plain.values())
    )


@pytest.mark.parametrize("system", ["mono", "tri3"])
def test_stored_features_and_a_lang_folder(copy, kev, system, monkeypatch):
    monkeypatch.setattr(
        Settings, "usual", lambda task, **_: Settings(task, 1, refine=False)
    )  # one pass, as `align_speakers`
    for name in ("graph", "phones.txt"):
        shutil.move(f"exp/{system}/{name}", name)
    kev("enrol", "--lang=data/lang", "--cohort=false", f"exp/{system}", "data/test", "out")
    model = kaldi_kev.load_model(f"exp/{system}/final.{'alimdl' if system == 'tri3' else 'mdl'}")
    speaker = next(kaldi_kev.align_speakers(f"exp/{system}", "data/test", lang="data/lang"))
    expected = kaldi_kev.Adapter(model, silence_phones="1:2:3:4:5").adapt(speaker).model
    assert_allclose(kaldi_kev.load_model("out/spkX/final.mdl").means, expected.means, atol=1e-4)
    assert {"tree", "phones.txt", "cmvn_opts"} <= set(os.listdir("out/spkX"))
