"""A profile grows in one way, loses nothing, and stands alone. The speech is synthetic."""

import shutil
import unicodedata
from pathlib import Path

import kaldialign
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

import kaldi_kev
from kaldi_kev.audio.aligner.decoder import Decoder
from kaldi_kev.audio.aligner.transcribed import align
from kaldi_kev.evaluation.demo.synthesis import DIGITS, Synthesiser, Voice
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.folders.pipeline import Pipeline
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.tables import read_dict
from tests.real_kaldi import sh
from tests.recording_fixtures import RATE
from tests.support import contents

ADD = "--add=true"


@pytest.fixture
def facts(kev):
    return lambda path: dict(line.split(": ", 1) for line in kev("info", path).out.splitlines())


@pytest.fixture
def graph(home):
    return f"--graph={home}/exp/graph"


@pytest.fixture
def system(corpus, home):
    return kaldi_kev.load_system("exp", lexicon="exp/lexicon.txt", graph=home / "exp/graph")


def day(name, source="ann", take=0, speaker=None):
    """A corpus of one recording."""
    (folder := Path(name, speaker or source)).mkdir(parents=True)
    for path in Path("corpus", source).glob(f"take{take}.*"):
        shutil.copy(path, folder)
    return name


def added(speaker, *takes):
    for take in takes:
        speaker.add(f"corpus/ann/take{take}.wav", Path(f"corpus/ann/take{take}.lab").read_text())
    return speaker


def test_speech_counts_once_as_kaldis_features_and_as_audio(kaldi, enrol, facts):
    Path("data").mkdir()
    tables = {
        "wav.scp": "u corpus/ann/take0.wav",
        "text": f"u {Path('corpus/ann/take0.lab').read_text()}",
        "utt2spk": "u ann",
    }
    for name, line in tables.items():
        Path("data", name).write_text(f"{line}\n")
    sh("compute-mfcc-feats --config=exp/mfcc.conf scp:data/wav.scp ark:raw.ark")
    sh("copy-feats --compress ark:raw.ark ark,scp:u.ark,data/feats.scp")
    enrol(ADD, source="data")
    before = facts("out/ann.profile")
    assert "which count once: 1" in enrol(ADD, source=day("audio")).err and facts("out/ann.profile") == before
    assert "unknown MFCC options" in enrol(ADD, source=day("more", take=1)).err


@pytest.fixture
def talk(corpus):
    """A corpus with one recording of half a minute. Returns its words and its frames."""
    synthesiser, random = Synthesiser(), np.random.default_rng(3)
    voice, texts = Voice.draw("man", random), random.choice(DIGITS, (14, 5)).tolist()
    samples = np.concatenate([synthesiser.speak(voice, words, RATE, random) for words in texts])
    Path("long/ann").mkdir(parents=True)
    soundfile.write("long/ann/talk.wav", samples, RATE)
    assert len(samples) > 21 * RATE
    return [word for words in texts for word in words], 100 * len(samples) // RATE


def test_a_long_recording_counts_once_whatever_its_transcript(enrol, facts, graph, talk):
    words, frames = talk
    for text in (None, [*words[:30], *words[40:]], words, None):
        Path("long/ann/talk.lab").unlink(missing_ok=True)
        if text:
            Path("long/ann/talk.lab").write_text(" ".join(text))
        enrol(ADD, graph, source="long")
        assert int(facts("out/ann.profile")["frames"]) == pytest.approx(frames, abs=3)
        assert float(facts("out/ann.profile")["frames-as-statistics"]) <= frames


def test_a_recording_without_a_transcript_is_decoded_in_short_parts(enrol, graph, system, talk, monkeypatch):
    lengths, decode = [], Decoder.decode
    monkeypatch.setattr(Decoder, "decode", lambda *given: lengths.append(len(given[1])) or decode(*given))
    enrol(ADD, graph, source="long")
    heard = system.speaker("ann").transcribe("long/ann/talk.wav")
    assert max(lengths) <= 1500
    monkeypatch.setattr("kaldi_kev.api.recordings.is_long", lambda *_: False)
    assert kaldialign.edit_distance(system.speaker("ann").transcribe("long/ann/talk.wav"), heard)["total"] <= 4


def test_a_suspect_is_learnt_from_when_it_comes_again_with_keep_suspects(enrol, facts):
    Path(day("wrong"), "ann/take0.lab").write_text("oh two eight six four nine")
    for options, unlearnt in (([], "1"), ([], "1"), (["--keep-suspects"], "0")):
        enrol(ADD, *options, source="wrong")
        assert [facts("out/ann.profile")[name] for name in ("utterances", "of-those-not-learnt-from")] == [
            "1",
            unlearnt,
        ]


def test_other_feature_options_are_refused(enrol, kev):
    enrol(ADD, source=day("monday"))
    before = contents("out")
    Path("other.conf").write_text(Path("exp/mfcc.conf").read_text() + "--num-mel-bins=20\n")
    cause = "made with --num-mel-bins=23, and these have --num-mel-bins=20"
    assert cause in enrol(ADD, "--mfcc-config=other.conf", status=255).err and contents("out") == before
    assert cause in kev("export", "--mfcc-config=other.conf", "exp", "out/ann.profile", "ann", status=255).err
    other = kaldi_kev.load_system("exp", lexicon="exp/lexicon.txt", mfcc_config="other.conf")
    with pytest.raises(kaldi_kev.KevError, match=cause):
        added(other.load_speaker("out/ann.profile"), 1)
    Path("other.conf").write_text(Path("exp/mfcc.conf").read_text() + "--dither=0.5\n")
    enrol(ADD, "--mfcc-config=other.conf")


def test_a_name_is_one_speaker_in_either_unicode_form(enrol, facts):
    composed, decomposed = (unicodedata.normalize(form, "Jos\u00e9") for form in ("NFC", "NFD"))
    day("monday", speaker=decomposed)
    enrol(ADD, source=day("monday", take=1, speaker=composed))
    enrol(ADD, source=day("tuesday", take=2, speaker=composed))
    (path,) = Path("out").glob("*.profile")
    assert facts(path)["utterances"] == "3"


def test_a_damaged_profile_harms_no_other_speaker(enrol, facts):
    day("monday", "bob")
    enrol(ADD, source=day("monday", "ann"))
    Path("out/ann.profile").write_bytes(damaged := Path("out/ann.profile").read_bytes()[:1000])
    enrol(ADD, source=day("tuesday", "cy"))
    assert "Used 6 utterances of 2 speakers, and left out 3" in enrol(ADD).err
    assert "out/ann.profile" in enrol(ADD, source=day("alone", "ann"), status=1).lines("ERROR")[0]
    assert Path("out/ann.profile").read_bytes() == damaged
    assert [facts(f"out/{name}.profile")["utterances"] for name in ("bob", "cy")] == ["3", "3"]


@pytest.mark.parametrize("later", [["--write-ctm=ctm"], []])
def test_a_deleted_speaker_leaves_nothing_in_the_store(enrol, later):
    day("monday", "bob")
    enrol(ADD, "--write-ctm=ctm", source=day("monday", speaker="zelda"))
    Path("out/zelda.profile").unlink()
    enrol(ADD, *later, source=day("tuesday", "bob", 1))
    assert not [path for path, content in contents("out").items() if "zelda" in str(path) or b"zelda" in content]
    if later:
        assert {line.split()[0] for line in Path("ctm").read_text().splitlines()} == {"bob/take0", "bob/take1"}


@pytest.mark.parametrize("how", ["loaded", "saved"])
def test_a_profile_that_has_grown_meanwhile_is_set_aside(enrol, system, facts, caplog, how):
    if how == "loaded":
        enrol(ADD, source=day("monday"))
        ann = system.load_speaker("out/ann.profile")
    else:
        (ann := added(system.speaker("ann"), 0)).save("out/ann.profile")
    ann.save("out/ann.profile", overwrite=True)
    enrol(ADD, source=day("tuesday", take=1))
    nightly = Path("out/ann.profile").read_bytes()
    assert not Path("out/.set-aside").exists() and facts("out/ann.profile")["utterances"] == "2"
    added(ann, 2).save("out/ann.profile", overwrite=True)
    assert Path("out/.set-aside/1/ann.profile").read_bytes() == nightly and "ann.profile as" in caplog.text


def test_enrol_does_not_replace_what_was_saved_while_it_ran(enrol, system, monkeypatch):
    enrol(ADD, source=day("monday"))
    ann, saved = added(system.load_speaker("out/ann.profile"), 2), []
    assert ann.transform.any()

    def meanwhile(*given):
        ann.save("out/ann.profile", overwrite=True)
        saved.append(Path("out/ann.profile").read_bytes())
        return align(*given)

    monkeypatch.setattr("kaldi_kev.audio.aligner.transcribed.align", meanwhile)
    assert "Set aside 1 file" in enrol(ADD, source=day("tuesday", take=1)).err
    assert Path("out/.set-aside/1/ann.profile").read_bytes() == saved[-1]


CALLS = {
    "save": lambda ann: ann.save("ann.profile", overwrite=True),
    "transcribe": lambda ann: ann.transcribe("corpus/ann/take2.wav"),
    "align": lambda ann: ann.align("corpus/ann/take2.wav", "one"),
    "model": lambda ann: ann.model,
}


@pytest.mark.parametrize("call", CALLS)
def test_an_interrupted_call_leaves_the_speaker_as_they_were(system, monkeypatch, call):
    """It is stopped at its first use of the features' pipeline, then at its second, and so on to the last."""
    added(system.speaker("ann"), 0, 1).save("expected.profile")
    apply, fuse = Pipeline.apply, [0]

    def failing(*given):
        fuse[0] -= 1
        if not fuse[0]:
            raise KeyboardInterrupt
        return apply(*given)

    monkeypatch.setattr(Pipeline, "apply", failing)
    for count in range(1, 100):
        ann, fuse[0] = added(system.speaker("ann"), 0, 1), count
        try:
            CALLS[call](ann)
            break
        except KeyboardInterrupt:
            ann.save("after.profile", overwrite=True)
        assert Path("after.profile").read_bytes() == Path("expected.profile").read_bytes()
    assert 2 < count < 99


def test_saving_changes_no_speaker_and_features_count_once(copy):
    """The model is so small that its profile has no room for the statistics of a transform."""
    labels, system = (
        read_dict("ark:exp/mono/ali.1.gz", read_alignment),
        kaldi_kev.load_system("exp/mono", lang="data/lang"),
    )
    speech = list(DataFolder("data/train").features(ExperimentFolder("exp/mono").pipeline, list(labels)[:6]))
    ann = system.speaker("ann")
    for key, features in speech:
        ann.add_features(features, labels[key])
    before = ann.transform, ann.model.means
    ann.save("ann.profile")
    ann.add_features(speech[0][1], labels[speech[0][0]])
    assert_array_equal(ann.transform, before[0])
    assert_array_equal(ann.model.means, before[1])
    loaded = system.load_speaker("ann.profile")
    means = loaded.model.means
    assert_array_equal(loaded.add_features(speech[0][1], labels[speech[0][0]]).model.means, means)
