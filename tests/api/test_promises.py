"""The two promises: the public API stays, and stored files still open."""

import inspect
import re
import subprocess
from pathlib import Path

import kaldi_io
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldi_kev
from kaldi_kev import Adapter, KevError, Speaker, load_model, load_space, read_speakers
from kaldi_kev.kaldi.posteriors import Posterior, write_posterior
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import read_dict
from kaldi_kev.steps.enrolled import read_transformed
from tests.support import FEATS, MODEL, POST, RELEASED, ROOT, models, write_table
from tests.support import PublicWorld as World

# Only ever add to this.
PUBLIC = {
    "Adapter": "model space method silence_phones options",
    "Adapter.adapt": "self speaker",
    "Adapter.model_at": "self weights",
    "Model.save": "self path binary",
    "Model.with_means": "self means",
    "Space.eigenvoices": "self model",
    "Space.mean": "self model",
    "Space.save": "self path",
    "Speaker": "model name",
    "Speaker.add": "self features labels",
    "align": "model corpus grids lang lexicon mfcc_config space overwrite num_threads write_ctm method reading",
    "align_speakers": "exp data graph lang",
    "enrol": "model corpus out lang lexicon mfcc_config space pooled write_textgrids overwrite num_threads "
    "transform output add graph cohort write_ctm method fmllr_update_type reading",
    "train_space": "model corpus lang lexicon mfcc_config method num_threads options",
    "evaluate": "exp data scored lists methods baseline eigenvoices acoustic_scales train_data ali_dir space graph "
    "lang transforms output_dir options",
    "Method.adapt": "self counts sums",
    "Method.prepare": "self",
    "Method.train": "self speakers",
    "export_cuts": "cuts folder mfcc_config",
    "load_model": "path",
    "load_system": "model lexicon lang mfcc_config space dialect channel notes keep_suspects graph "
    "method fmllr_update_type",
    "System.load_speaker": "self path",
    "AdaptedSpeaker.transcribe": "self audio rate",
    "System.speaker": "self name",
    "AdaptedSpeaker.add": "self audio text rate",
    "AdaptedSpeaker.add_features": "self features labels",
    "AdaptedSpeaker.align": "self audio text rate",
    "AdaptedSpeaker.features": "self audio rate",
    "AdaptedSpeaker.log_likelihoods": "self features",
    "AdaptedSpeaker.save": "self path transform overwrite",
    "load_space": "path",
    "read_speakers": "model features labels spk2utt input",
    "read_statistics": "model rspecifier spk2utt input",
    "save_models": "wspecifier models",
    "train": "model speakers method silence_phones num_threads options",
}


def test_the_public_names_and_arguments():
    assert set(kaldi_kev.__all__) == {name.split(".")[0] for name in PUBLIC} | {
        "Adaptation",
        "Alignment",
        "Enrolled",
        "KevError",
        "UtteranceCheck",
        "enroll",
    }
    for name, arguments in PUBLIC.items():
        found = kaldi_kev
        for part in name.split("."):
            found = getattr(found, part)
        assert list(inspect.signature(found).parameters) == arguments.split()


def test_the_properties_of_a_space():
    for name in ("method", "speakers", "eigenvalues", "coordinates"):
        assert isinstance(getattr(kaldi_kev.Space, name), property)


@pytest.mark.parametrize("line", (RELEASED / "flags.txt").read_text().splitlines(), ids=lambda line: line.split(":")[0])
def test_released_flags_stay(kev, line):
    command, flags = (part.split() for part in line.split(":"))
    if command[0].endswith(".sh"):
        text = subprocess.run([ROOT / "kaldi_kev/steps" / command[0], "--help"], capture_output=True, text=True).stderr
    else:
        text = kev(*command, "--help").err
    assert set(flags) <= set(re.findall(r"^  (--[a-z0-9-]+)", text, re.MULTILINE))


def test_stored_transformed_models_still_open():
    stored = read_dict(f"ark:{RELEASED}/v1.transformed", read_transformed)
    found = {name: (one.weight, one.transform.sum(), one.gmm.means.sum()) for name, one in stored.items()}
    assert list(found) == ["spkX", "spkY"]
    assert_allclose(list(found.values()), [(0.5, 7.931183, -10.302248), (0.5, 8.047823, -10.302248)], atol=1e-4)


def test_the_example_in_the_manual(files, tmp_path, monkeypatch, training):
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)[1]
    assert len([line for line in code.splitlines() if line]) <= 10
    for name, source in {
        "exp": "exp",
        "data": "data",
        "train.ark": training[-2][4:],
        "test.ark": FEATS[4:],
        "test.post": POST[4:],
    }.items():
        (tmp_path / name).symlink_to(Path(source).resolve())
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert list(models("models.ark")) == ["spkX", "spkY"] and load_space("final.space").method == "gp"


@pytest.mark.parametrize("kind", ["ali", "post"])
def test_what_kaldi_io_yields_goes_straight_in(files, tmp_path, kind):
    model, path = load_model(MODEL), "formats/ali.ark"
    if kind == "post":  # kaldi-io fails on the empty frames of formats/post.ark.
        pairs = {key: [[(i, 0.75), (9, 0.25)] for i in ids] for key, ids in kaldi_io.read_ali_ark(path)}
        soft = {key: Posterior.from_pairs(frames) for key, frames in pairs.items()}
        path = write_table(f"ark:{tmp_path}/post", write_posterior, soft)[4:]
    labels, speaker = dict((kaldi_io.read_ali_ark if kind == "ali" else kaldi_io.read_post_ark)(path)), Speaker(model)
    for key, features in kaldi_io.read_mat_ark(FEATS[4:]):
        if key.startswith("spkX"):
            speaker.add(features, labels[key])
    ours = next(read_speakers(model, FEATS, f"ark:{path}", spk2utt="ark:data/test/spk2utt", input=kind))
    assert_allclose(*(Adapter(model).adapt(one).model.means for one in (speaker, ours)))


def test_kaldi_io_reads_our_weights(files, kev, tmp_path):
    kev(
        "adapt",
        f"--space={RELEASED}/v1.ev.space",
        f"--write-weights=ark:{tmp_path}/w",
        MODEL,
        FEATS,
        POST,
        "ark:/dev/null",
    )
    theirs, ours = dict(kaldi_io.read_vec_flt_ark(f"{tmp_path}/w")), read_dict(f"ark:{tmp_path}/w", Reader.vector)
    assert len(theirs) == 8 and all(np.array_equal(theirs[key], ours[key]) for key in ours)


def test_utterances_one_at_a_time():
    world = World(noise=0.2)
    adapter, offsets = (
        Adapter(world.model, kaldi_kev.train(world.model, world.references(), fit_steps=20)),
        world.offsets(),
    )
    growing, whole, misses = Speaker(world.model), Speaker(world.model), []
    for frames in (20, 200, 4000):
        utterance = world.utterance(offsets, frames)
        misses.append(world.miss(adapter.adapt(growing.add(*utterance)).model, offsets))
        whole.add(*utterance)
    assert misses == sorted(misses, reverse=True) and growing.frames == 4220
    assert_allclose(adapter.adapt(growing).model.means, adapter.adapt(whole).model.means, atol=1e-3)


@pytest.mark.parametrize(
    ("features", "labels"),
    [
        (np.zeros((2, 4)), [1, 1]),
        (np.zeros((2, 5)), [1]),
        (np.zeros(5), [1]),
        (np.zeros((1, 5)), [1.5]),
        (np.zeros((1, 5)), [999]),
        (np.full((1, 5), np.nan), [1]),
    ],
)
def test_a_bad_utterance_raises_and_adds_nothing(features, labels):
    speaker = Speaker(World().model, "alice")
    with pytest.raises(KevError, match="alice"):
        speaker.add(features, labels)
    assert speaker.frames == 0


def test_a_speaker_of_another_model_and_unknown_options():
    with pytest.raises(KevError, match="another model"):
        Adapter(World().model).adapt(Speaker(World(seed=1).model))
    with pytest.raises(KevError, match=r"^tau=: map has no such option; it has num_iters="):
        Adapter(World().model, method="map", tau=3)


def test_silence_phones_as_kaldi_lists_them():
    world = World(phones=13)
    speaker = world.speaker(world.offsets(), 500)
    first, second, other = (
        Adapter(world.model, silence_phones=phones).adapt(speaker).model.means for phones in ([12, 1], "1:12\n", [1, 2])
    )
    assert np.array_equal(first, second) and not np.array_equal(first, other)
    with pytest.raises(KevError, match="not phone numbers"):
        Adapter(world.model, silence_phones=["sil"])
