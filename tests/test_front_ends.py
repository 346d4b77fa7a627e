"""The same speech gives the same speaker model through every front end, and with every method.

The steps label with Kaldi's programs and the others with our own aligner, which agree on these tiny systems. A model
is known by what it makes of some frames.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldi_kev
from kaldi_kev.audio.aligner.decoder import Decoder
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.tables import read_dict
from kaldi_kev.kaldi.writer import Writer
from tests.real_kaldi import sh, subset
from tests.support import edit, enlarge, matrices, write_table

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("recipe")]

EXP, LANG = "exp/tri3", "--lang=data/lang"


@pytest.fixture
def speakers():
    """The training speakers, heard through one channel. data/probe has an utterance of each, data/enrol the rest.

    They are joined in pairs, so that each has enough speech for the model behind the transform.
    """
    mixing = (np.eye(4) + 0.25 * np.random.default_rng(1).normal(size=(4, 4))).astype(np.float32)
    shutil.copytree("data/train", "data/all")
    features = {key: one @ mixing for key, one in matrices("scp:data/train/feats.scp").items()}
    write_table("ark,scp:all.ark,data/all/feats.scp", Writer.matrix, features)
    rows = [line.split() for line in Path("data/train/spk2utt").read_text().splitlines()]
    pairs = [[*first, *second[1:]] for first, second in zip(rows[::2], rows[1::2], strict=True)]
    Path("data/all/spk2utt").write_text("".join(" ".join(row) + "\n" for row in pairs))
    Path("data/all/utt2spk").write_text("".join(f"{key} {name}\n" for name, *keys in pairs for key in keys))
    sh("compute-cmvn-stats --spk2utt=ark:data/all/spk2utt scp:data/all/feats.scp ark,scp:cmvn.ark,data/all/cmvn.scp")
    probes = {name: key for key, name in DataFolder("data/all").utt2spk.items()}
    subset("data/all", "data/probe", lambda key: key in probes.values())
    subset("data/all", "data/enrol", lambda key: key not in probes.values())
    return dict(sorted(probes.items()))


def of_folders(pattern, speakers):
    """The scores that each speaker's experiment folder gives their probe."""
    scores = []
    for name, key in speakers.items():
        folder = ExperimentFolder(pattern.format(name))
        ((_, features),) = DataFolder("data/probe").features(folder.pipeline, [key])
        scores.append(folder.final_model.gmm.log_likelihoods(features))
    return np.vstack(scores)


def of_steps(speakers, *options, exp=EXP, out="exp/steps"):
    said = sh(f"kev/adapt.sh --nj 2 --transform true {' '.join(options)} data/enrol data/lang {exp} {out}")
    return of_folders(f"{out}/speakers/{{}}", speakers), said


@pytest.fixture
def of_enrol(kev, speakers):
    def run(*options, exp=EXP):
        kev("enrol", LANG, "--num-threads=1", "--transform", *options, exp, "data/enrol", "enrolled")
        return of_folders("enrolled/{}", speakers)

    return run


@pytest.fixture
def last_scores(kev, speakers, monkeypatch):
    """Run `evaluate`, and return the scores that it decoded."""

    def run(*words):
        found, decode = [], Decoder.decode
        monkeypatch.setattr(Decoder, "decode", lambda *given: found.append(given[1]) or decode(*given))
        kev("evaluate", LANG, *words)
        return found

    return run


def of_evaluate(last_scores, speakers, system, *options, exp=EXP):
    found = last_scores(
        *options, f"--methods=two-pass,{system}", exp, "data/all", "data/probe/utt2spk", "data/enrol/utt2spk"
    )
    return np.vstack(found[-len(speakers) :])


def assert_same(ours, theirs):
    assert_allclose(ours, theirs, rtol=1e-3, atol=0.02)


@pytest.mark.parametrize("method", ["gp", "krr", "map"])
def test_transcribed_speech_with_a_cohort(speakers, of_enrol, last_scores, method):
    expected, said = of_steps(speakers, f"--method {method}")
    assert "from what the other speakers share" in said
    assert_same(of_enrol(f"--method={method}"), expected)
    assert_same(of_evaluate(last_scores, speakers, f"steps:method={method}"), expected)


@pytest.mark.parametrize("method", ["gp", "ev", "kev", "ekev", "ppca"])
def test_transcribed_speech_with_both_spaces(speakers, of_enrol, last_scores, method):
    sh(f"kev/train.sh --nj 1 --method {method} data/train data/lang {EXP} exp/kev")
    expected, said = of_steps(speakers, exp="exp/kev")
    assert "Not using" not in said and "Ignoring" not in said
    assert_same(of_enrol(exp="exp/kev"), expected)
    assert_same(of_evaluate(last_scores, speakers, f"steps:method={method}", "--train-data=data/train"), expected)

    # The API is given the steps' labels.
    labels, system = (
        read_dict("ark:gunzip -c exp/steps/ali.*.gz |", read_alignment),
        kaldi_kev.load_system("exp/kev", lang="data/lang"),
    )
    features, scores = dict(DataFolder("data/all").features(ExperimentFolder(EXP).pipeline)), []
    owners = DataFolder("data/all").utt2spk
    for name, probe in speakers.items():
        speaker = system.speaker(name)
        for key in (key for key in labels if owners[key] == name):
            speaker.add_features(features[key], labels[key])
        scores.append(speaker.log_likelihoods(features[probe]))
    assert_same(np.vstack(scores), expected)

    # Without the second space the model is another, and with no transform it is the paper's.
    Path("exp/kev/final.space").unlink()
    name, probe = next(iter(speakers.items()))
    pure = kaldi_kev.load_system("exp/kev", lang="data/lang", fmllr_update_type="none").speaker(name)
    lacking, own = (
        kaldi_kev.load_system("exp/kev", lang="data/lang").speaker(name),
        kaldi_kev.Speaker(model := kaldi_kev.load_model(f"{EXP}/final.alimdl")),
    )
    for key in (key for key in labels if owners[key] == name):
        pure.add_features(features[key], labels[key])
        lacking.add_features(features[key], labels[key])
        own.add(features[key], labels[key])
    assert np.abs(lacking.log_likelihoods(features[probe]) - scores[0]).max() > 0.02
    papers = kaldi_kev.Adapter(model, kaldi_kev.load_space("exp/kev/final.alispace")).adapt(own).model
    assert_allclose(pure.model.means, papers.means, atol=1e-4)
    assert np.array_equal(pure.transform, np.eye(5, 6))


def test_speech_with_some_transcripts(speakers, of_enrol):
    enlarge(f"{EXP}/graph")  # Then the steps too label by best paths.
    edit("data/enrol/text", r"^\S+[0-3] .*\n", "")
    assert_same(of_enrol(f"--graph={EXP}/graph"), of_steps(speakers, f"--graph {EXP}/graph")[0])


def test_an_unsupervised_decode(speakers, last_scores):
    enlarge(f"{EXP}/graph")
    Path("bin").mkdir()
    decoder = Path("bin/latgen-faster-mapped-parallel")
    decoder.write_text(f'#!/bin/sh\ntee scores.ark | {shutil.which(decoder.name)} "$@"\n')
    decoder.chmod(0o755)
    said = sh(f"PATH=$PWD/bin:$PATH kev/decode.sh --nj 1 --skip-scoring true {EXP}/graph data/all {EXP}/decode")
    expected = list(matrices("ark:scores.ark").values())
    search = "--acoustic-scale=0.05", "--beam=9", "--unsupervised", "--methods=two-pass,steps"
    found = last_scores(*search, EXP, "data/all", "data/all/utt2spk")
    found = [scores for scores in found if np.diff(scores[:2], axis=0).any()]  # The passes for labels repeat frames.
    assert "from what the other speakers share" in said
    assert_same(np.vstack(found[-len(expected) :]), np.vstack(expected))


@pytest.mark.parametrize("method", ["gp", "mllr"])
def test_a_profile_gives_the_model_of_its_speech(kev, speakers, method):
    expected, _ = of_steps(speakers, f"--method {method} --profiles true --cohort false")
    kev("enrol", LANG, "--num-threads=1", f"--method={method}", "--add", EXP, "data/enrol", "store")
    system, pipeline = kaldi_kev.load_system(EXP, lang="data/lang", method=method), ExperimentFolder(EXP).pipeline
    features = dict(DataFolder("data/probe").features(pipeline))
    for number, store in enumerate(("exp/steps/profiles", "store")):
        for name in speakers:
            kev(
                "export",
                "--cohort=false",
                f"--method={method}",
                EXP,
                f"{store}/{name}.profile",
                f"exported{number}/{name}",
            )
        assert_same(of_folders(f"exported{number}/{{}}", speakers), expected)
        live = [
            system.load_speaker(f"{store}/{name}.profile").log_likelihoods(features[key])
            for name, key in speakers.items()
        ]
        assert_same(np.vstack(live), expected)
