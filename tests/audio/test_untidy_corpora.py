"""What the reading of a corpus comes to, in the models and the TextGrids."""

import fcntl
import json
import os
import shutil
import signal
import subprocess
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose
from praatio import textgrid as praat

import kaldi_kev
from kaldi_kev.audio.corpus.formats import textgrid
from kaldi_kev.audio.corpus.formats.textgrid import Interval, Tier
from kaldi_kev.kaldi.writer import Writer
from tests.recording_fixtures import RATE
from tests.support import PROGRAM, edit, write_table


def means(folder):
    return kaldi_kev.load_model(f"{folder}/final.mdl").means


def tier(path, name="words", empty=False):
    return praat.openTextgrid(path, empty).getTier(name).entries


def times(path):
    return np.array([one[:2] for one in tier(path)])


def test_padding_and_level_move_no_word(enrol, takes):
    enrol("--write-textgrids=first/grids", out="first")
    soundfile.write("corpus/ann/take0.wav", np.pad(takes[0].samples, (10 * RATE, RATE)), RATE)
    for take in takes[3:6]:
        soundfile.write(f"corpus/bob/{take.name}.wav", take.samples * 1e-9, RATE, "FLOAT")
    enrol("--write-textgrids=grids")
    assert_allclose(times("grids/ann/take0.TextGrid") - 10, times("first/grids/ann/take0.TextGrid"), atol=1e-4)
    assert_allclose(means("out/ann"), means("first/ann"), atol=1e-4)
    assert_allclose(times("grids/bob/take1.TextGrid"), times("first/grids/bob/take1.TextGrid"), atol=0.06)


def test_words_stay_inside_their_marks_and_no_pause_is_a_sliver(enrol, takes):
    take = takes[0]
    seconds = len(take.samples) / RATE
    soundfile.write("corpus/ann/take0.wav", np.tile(take.samples, 3), RATE)
    marks = [Interval(2 * seconds + 0.5, 3 * seconds, " ".join(take.words))]
    Path("corpus/ann/take0.TextGrid").write_text(textgrid.render([Tier("words", marks)], 3 * seconds))
    Path("corpus/bob/take0.lab").write_text("one two")
    soundfile.write("corpus/bob/take0.wav", takes[3].samples[RATE // 2 :][:2760], RATE)  # 33 frames, for 32 states
    enrol("--write-textgrids=grids")
    assert times("grids/ann/take0.TextGrid").min() >= round(marks[0].start, 5)
    assert [one.label for one in tier("grids/bob/take0.TextGrid", empty=True)] == ["one", "two"]


def test_a_conversation_keeps_its_tiers_and_each_speaker_their_channel(enrol, takes):
    size = min(len(takes[0].samples), len(takes[3].samples))
    Path("talk").mkdir()
    soundfile.write("talk/u.wav", np.c_[takes[0].samples[:size], takes[3].samples[:size]], RATE)
    said = {"Zoe": " ".join(takes[0].words), "Adam": " ".join(takes[3].words)}

    def run(**texts):
        tiers = [Tier(name, [Interval(0, size / RATE, text)]) for name, text in (said | texts).items()]
        Path("talk/u.TextGrid").write_text(textgrid.render(tiers, size / RATE))
        enrol("--write-textgrids=grids", "--overwrite", source="talk")
        return praat.openTextgrid("grids/u.TextGrid", False).tierNames

    assert run() == run(Zoe="zebra") == ("Zoe - words", "Zoe - phones", "Adam - words", "Adam - phones", "Zoe", "Adam")
    Path("alone/Adam").mkdir(parents=True)
    soundfile.write("alone/Adam/u.wav", takes[3].samples[:size], RATE)
    Path("alone/Adam/u.lab").write_text(said["Adam"])
    enrol(source="alone", out="own")
    assert_allclose(means("out/Adam"), means("own/Adam"))


def test_a_data_folders_channels_and_fake_cmvn(enrol, takes):
    Path("data").mkdir()
    take = takes[0]
    soundfile.write("two.wav", np.c_[take.samples[::-1], take.samples], RATE)
    tables = {"wav.scp": "r two.wav", "segments": "u r 0 -1 1", "utt2spk": "u ann", "text": f"u {' '.join(take.words)}"}
    for name, line in tables.items():
        Path("data", name).write_text(line)
    for name in ("take1", "take2"):
        os.remove(f"corpus/ann/{name}.wav")
    enrol(out="expected")
    Path("exp/cmvn_opts").write_text("")
    write_table(
        "ark,scp:cmvn.ark,data/cmvn.scp", Writer.matrix, {"ann": np.array([[0] * 13 + [1], [1] * 13 + [0]], float)}
    )
    assert "no normalisation" in enrol(source="data").err
    assert_allclose(means("out/ann"), means("expected/ann"))


def test_stored_features_follow_their_frame_shift(copy, kev):
    for shift in (0.01, 0.03):
        Path("data/test/frame_shift").write_text(f"{shift}\n")
        kev("enrol", "--lang=data/lang", f"--write-textgrids={shift}", "exp/mono", "data/test", f"out{shift}")
    assert_allclose(times("0.03/spkX-0.TextGrid"), 3 * times("0.01/spkX-0.TextGrid"), atol=0.04)


def test_mfas_newer_folder_in_and_out(kev, enrol, pack):
    zipfile.ZipFile(pack()).extractall("new")
    Path("new/digits").rename("new/acoustic")
    meta = json.loads(Path("new/acoustic/meta.json").read_text()) | {"dictionaries": {"default": "en_us"}}
    Path("new/acoustic/meta.json").write_text(json.dumps(meta))
    Path("new/dictionary").mkdir()
    shutil.copy("exp/lexicon.txt", "new/dictionary/en_us.dict")
    Path("new/dictionary/en_gb.dict").write_text("zebra one")
    Path("new/README.md").write_text("A model")
    enrol(model="model.zip", out="zips")
    assert "en_us.dict" in kev("enrol", "new", "corpus", "out").err
    for name in ("final.mdl", "final.alimdl", "lda.mat"):
        assert Path("out/ann/acoustic", name).read_bytes() == zipfile.ZipFile("zips/ann/ann.zip").read(f"ann/{name}")
    assert Path("out/ann/README.md").read_text() == "A model" and Path("out/ann/dictionary/en_gb.dict").exists()
    kev("enrol", "out/ann", "corpus", "again")
    assert "none of its words" in kev("enrol", "--dialect=en_g", "new", "corpus", "other", status=1).err


def test_a_kaldi_folder_may_have_a_meta_file_of_its_own(enrol):
    Path("exp/meta.json").write_text('{"trained_by": "our lab"}')
    assert "Used 9 utterances" in enrol().err and not list(Path("out").rglob("*.zip"))


@pytest.mark.parametrize("how", [signal.SIGHUP, signal.SIGKILL])
@pytest.mark.slow
def test_a_run_that_a_signal_ends_is_finished_by_the_next(enrol, how):
    for number in range(30):
        shutil.copytree("corpus/ann", f"corpus/ann{number}")
    command = [*PROGRAM, "enrol", "--lexicon=exp/lexicon.txt", "--write-textgrids=grids", "exp", "corpus", "out"]
    with subprocess.Popen(
        command, stderr=subprocess.DEVNULL, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)
    ) as job:
        while not Path("out/spk2mdl").exists() and job.poll() is None:
            time.sleep(0.005)
        job.send_signal(how)
    assert job.returncode in (255, -signal.SIGKILL) and (how == signal.SIGKILL or not list(Path().rglob("*.part")))
    for folder in ("out", "grids"):
        with open(f"{folder}/.kev-record") as record:
            fcntl.flock(record, fcntl.LOCK_EX)  # Wait for its workers to end.
    assert "that an interrupted run finished" in enrol("--write-textgrids=grids").err
    assert len(Path("out/spk2mdl").read_text().splitlines()) == 33 and not list(Path().rglob("*.part"))


@pytest.mark.parametrize("source", [{}, {"lang": "data/lang"}])
def test_unknown_words_are_not_learnt_as_silence(copy, source):
    def frames():
        return next(kaldi_kev.align_speakers("exp/tri1", "data/test", **source)).frames

    whole = frames()
    edit("data/test/text", "^spkX-0 acc", "spkX-0 zebra")
    assert whole - 60 < frames() < whole
