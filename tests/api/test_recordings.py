"""The API on recordings in memory gives what the commands write."""

import doctest
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from praatio import textgrid as praat

import kaldi_kev
from kaldi_kev.api import recordings as module
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.tables import read_dict
from tests.recording_fixtures import RATE
from tests.support import ALI, FEATS, ROOT, matrices, visible


def ann(system, takes, convert=lambda samples: samples):
    speaker = system.speaker("ann")
    for take in takes[:3]:
        speaker.add(convert(take.samples), " ".join(take.words), rate=RATE)
    return speaker


@pytest.fixture
def system(corpus):
    return kaldi_kev.load_system("exp", lexicon="exp/lexicon.txt")


def test_folders_and_times_are_those_of_enrol(enrol, system, takes):
    enrol("--transform", "--write-textgrids=grids")
    (speaker := ann(system, takes)).save("saved")
    assert visible("saved") == visible("out/ann") != {}
    found, grid = speaker.align("corpus/ann/take1.wav", " ".join(takes[1].words)), "grids/ann/take1.TextGrid"
    for name in ("words", "phones"):
        written = praat.openTextgrid(grid, False).getTier(name).entries
        assert [(round(start, 5), round(end, 5), text) for start, end, text in getattr(found, name)] == list(
            map(tuple, written)
        )


def test_a_zip_is_that_of_enrol(enrol, pack, takes):
    enrol(model=pack())
    speaker = ann(kaldi_kev.load_system("model.zip", lexicon="exp/lexicon.txt"), takes)
    speaker.save("ann.zip")
    assert Path("ann.zip").read_bytes() == Path("out/ann/ann.zip").read_bytes()
    speaker.save("ann.zip", transform=False, overwrite=True)
    assert zipfile.ZipFile("ann.zip").read("ann/lda.mat") == zipfile.ZipFile("model.zip").read("digits/lda.mat")


def test_the_model_the_transform_and_the_saved_folder_agree(system, takes):
    speaker = ann(system, takes)
    features = speaker.features(takes[0].samples, rate=RATE)
    speaker.model.save("behind.mdl")
    speaker.save("saved")
    expected, folder = speaker.log_likelihoods(features), ExperimentFolder("saved")
    behind = np.c_[features, np.ones(len(features))] @ speaker.transform.T
    assert_allclose(ExperimentFolder(".", "behind.mdl").final_model.gmm.log_likelihoods(behind), expected, rtol=1e-3)
    assert_allclose(folder.final_model.gmm.log_likelihoods(folder.pipeline.apply(features, None)), expected, rtol=1e-3)
    speaker.save("saved", transform=False, overwrite=True)
    assert not Path("saved/final.mat").exists()


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x / 32768,
        lambda x: x.astype(np.int32) << 16,
        lambda x: np.c_[x, x],
        lambda x: x.astype(float).tolist(),
    ],
)
def test_samples_as_libraries_give_them(system, takes, convert):
    assert_array_equal(ann(system, takes, convert).transform, ann(system, takes).transform)


def test_a_new_speaker_aligns_and_stays_unadapted(system, takes):
    speaker, take = system.speaker(), takes[4]
    assert [word.text for word in speaker.align(take.samples, " ".join(take.words), rate=RATE).words] == take.words
    assert_array_equal(speaker.transform, np.eye(13, 14))
    assert_array_equal(speaker.model.means, kaldi_kev.load_model("exp/final.mdl").means)


def test_features_with_labels_need_no_lexicon(files):
    speaker, labels = kaldi_kev.load_system("exp/tri1").speaker(), read_dict(ALI, read_alignment)
    features, pdfs = matrices(FEATS)["spkX-0"], ExperimentFolder("exp/tri1").final_model.transitions.pdf_of
    path = np.arange(len(features)), pdfs[labels["spkX-0"]]
    before = speaker.log_likelihoods(features)[path].mean()
    assert speaker.add_features(features, labels["spkX-0"]).log_likelihoods(features)[path].mean() > before
    with pytest.raises(kaldi_kev.KevError, match="no pronunciations"):
        speaker.add(np.zeros(8000), "ab", rate=16000)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda one: one.add(np.zeros(800), "one"), "no sampling rate"),
        (lambda one: one.add("absent.wav", "one"), "absent.wav"),
        (lambda one: one.add(np.zeros(8000), "zebra", rate=RATE), "none of its words"),
        (lambda one: one.align(np.arange(800), "one two", rate=RATE), "too short"),
        (lambda one: one.log_likelihoods(np.zeros((3, 4))), "dimension 4"),
        (lambda one: one.save("corpus"), "it exists"),
        (lambda one: one.save("exp", overwrite=True), "being adapted"),
        (lambda one: one.save("ann.zip"), "only an MFA model"),
    ],
)
def test_bad_input_is_named(system, call, cause):
    with pytest.raises(kaldi_kev.KevError, match=cause):
        call(system.speaker())


def test_the_examples_run(pack, takes):
    shutil.move(pack(), "english.zip")
    shutil.copy("exp/lexicon.txt", "english.dict")
    shutil.copy("corpus/ann/take0.wav", "hello.wav")
    shutil.copytree("corpus", "recordings")
    names = {"load_system": kaldi_kev.load_system}
    for named in (module.load_system, module.System, module.AdaptedSpeaker, module.Alignment):
        examples = doctest.DocTestParser().get_examples(named.__doc__)
        assert examples
        exec("".join(example.source for example in examples), names)
    manual = re.search(r"## From recordings.*?```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)
    exec(manual[1], {})
    assert Path("alice/final.mat").exists() and Path("alice.zip").exists()
