"""Profiles as the steps' output and input, and enrolment without transcripts."""

import functools
import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldi_kev.adapt.files import profiles
from kaldi_kev.adapt.files.profiles import StoredProfile
from kaldi_kev.adapt.repeats import UNTRANSCRIBED
from kaldi_kev.adapt.settings import Settings
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.adapt.tuning import Tuning
from kaldi_kev.kaldi.models import read_gmm
from kaldi_kev.kaldi.posteriors import Posterior, read_alignment, write_alignment, write_posterior
from kaldi_kev.kaldi.tables import read_dict
from kaldi_kev.steps.step import Plan
from tests.real_kaldi import sh
from tests.step_fixtures import write_store
from tests.support import contents, edit, matrices, write_table

SPLIT = Path("exp/out/split")
ALIGNED = "expected/tri1.aligned.ark"


def tune(monkeypatch, **values):
    """Give the steps other tuned values."""
    monkeypatch.setattr("kaldi_kev.steps.adapting.Settings", functools.partial(Settings, tuning=Tuning(**values)))


@pytest.fixture
def unfolded(monkeypatch):
    """Keep the features in profiles, as a model of any real size would."""
    monkeypatch.setattr(profiles, "_least_size", lambda _: 10**9)


@pytest.fixture
def enrol(plan, work, kev):
    """Run the last stages of kev/adapt.sh --profiles true, with Kaldi's alignments for both kinds of labels."""

    def run(labels=f"ark:{ALIGNED}", **options):
        jobs = range(1, 1 + int(plan("adapt", profiles="true", num_iters=1, **options).variables["nj"]))
        aligned = read_dict(labels, read_alignment)
        posteriors = {key: Posterior.from_alignment(ids) for key, ids in aligned.items()}
        write_table(f"ark,scp:post.ark,{SPLIT}/post_1.scp", write_posterior, posteriors)
        (SPLIT / "profiles").mkdir(exist_ok=True)
        for job in jobs:
            own = {key: aligned[key] for keys in Plan.load(SPLIT).speakers(job).values() for key in keys}
            write_table(f"ark:{SPLIT}/ali.{job}.gz", write_alignment, own)
        for action in ("accumulate", "enrol", "profiles"):
            for job in jobs:
                work(action, job, 1)
        return kev("step", "finish", SPLIT)

    return run


def move_enrolment():
    shutil.move("exp/out", "exp/enrolled")


@pytest.mark.parametrize("untranscribed", ["none", "spk.-[12]", "spk"])
def test_a_store_scores_as_the_folders_own_models(unfolded, enrol, plan, work, untranscribed):
    Path("data/test/text").write_text(sh(f"grep -v '^{untranscribed}' data/test/text || true"))
    assert "Used 8 utterances" in enrol(graph="exp/tri1/graph").err
    move_enrolment()
    found = []
    for folder in ("exp/enrolled", "exp/enrolled/profiles"):
        plan("decode", models_dir=folder)
        found.append(matrices(work("score", 1, 0)) | matrices(f"ark:{SPLIT}/trans.1"))
    for key, expected in found[0].items():
        assert_allclose(found[1][key], expected, rtol=1e-3, atol=1e-3)


def test_a_shared_speaker_gives_the_same_bytes(unfolded, enrol):
    edit("data/train/utt2spk", " .*", " one")
    edit("data/train/cmvn.scp", r"\A\S+", "one")
    edit("data/train/text", r"^\S+-1 .*\n", "")
    made = []
    for nj in (1, 3):
        enrol("ark:gunzip -c exp/tri1/ali.*.gz |", data="data/train", graph="exp/tri1/graph", nj=nj)
        made.append([Path("exp/out", name).read_bytes() for name in ("profiles/one.profile", "models.1.ark")])
    assert (SPLIT / "3").exists() and made[0] == made[1]
    stored = StoredProfile.read("exp/out/profiles/one.profile")
    assert_allclose(stored.cmvn, matrices("scp:data/train/cmvn.scp")["one"], rtol=1e-6)
    assert len(stored.heard) == len(Path("data/train/feats.scp").read_text().splitlines())


def test_a_suspect_is_kept_without_labels(unfolded, enrol, monkeypatch):
    monkeypatch.setattr("kaldi_kev.adapt.labelling.judge", lambda fits, _: [Fit(0.9, "", True), *fits[1:]])
    enrol()
    kept = StoredProfile.read("exp/out/profiles/spkX.profile").recent.values()
    assert [len(one.pdfs) > 0 for one in kept] == [False, True, True, True]


def test_alignment_counts_what_a_profile_knows_once(unfolded, plan, work, monkeypatch):
    # Which silent frames are sampled depends on how the utterances are grouped, so take them all.
    tune(monkeypatch, silence_stride=1)

    def transforms(**options):
        plan("align", **options)
        (SPLIT / "ali_1.1.gz").write_bytes(gzip.compress(Path(ALIGNED).read_bytes()))
        work("transforms", 1, 1)
        return matrices(f"ark:{SPLIT}/trans.1")

    write_store("store", 4)
    alone = transforms()
    assert_allclose(transforms(models_dir="store")["spkX"], alone["spkX"], atol=1e-3)
    edit("data/test/text", "^(spkX-0 .*)", r"\1 ab")  # The profile's copy now gives way.
    assert_allclose(transforms(models_dir="store")["spkX"], alone["spkX"], atol=1e-3)
    edit("data/test/text", "^spkX-[123].*\n", "")  # The profile alone has these.
    helped = transforms(models_dir="store")
    assert_allclose(helped["spkX"], alone["spkX"], atol=1e-3)
    assert_array_equal(helped["spkY"], alone["spkY"])
    assert np.abs(transforms()["spkX"] - alone["spkX"]).max() > 5e-3


@pytest.mark.parametrize("step", ["decode", "align", "align_lats"])
def test_the_plan_checks_the_profiles(plan, step):
    write_store("store", 2)
    Path("store/stranger.profile").write_text("not used, so not read")
    plan(step, models_dir="store")
    other = {"src_dir": "exp/tri2", "lang": "exp/tri2/graph"}
    assert "store/spkX.profile" in plan(step, models_dir="store", status=255, **other).lines("ERROR")[0]
    Path("store/spkX.profile").write_bytes(Path("store/spkX.profile").read_bytes()[:-9])
    assert "store/spkX.profile" in plan(step, models_dir="store", status=255).lines("ERROR")[0]
    assert "give a store" in plan(step, models_dir="data", status=255).err


def test_alignment_needs_profiles_and_not_models(enrol, plan):
    enrol()
    move_enrolment()
    plan("align", models_dir="exp/enrolled")
    shutil.rmtree("exp/enrolled/profiles")
    assert "with --profiles true" in plan("align", models_dir="exp/enrolled", status=255).err


def test_a_graph_of_another_tree_is_refused_only_if_it_is_needed(plan):
    assert "Ignoring --graph" in plan("adapt", graph="exp/mono/graph").err
    Path("data/test/text").unlink()
    assert "another tree" in plan("adapt", graph="exp/mono/graph", status=255).err


@pytest.mark.usefixtures("recipe")
@pytest.mark.slow
def test_a_decode_leaves_a_store_that_the_steps_take():
    decode = "kev/decode.sh --nj 1 --num-iters 1 --lattice-beam 2 {} exp/tri1/graph data/test exp/tri1/{}"
    sh(decode.format("--profiles true", "first"))
    stored = StoredProfile.read("exp/tri1/first/profiles/spkX.profile")
    assert len(stored.heard) == 4 and all(one.transcript == UNTRANSCRIBED for one in stored.heard.values())
    assert stored.recent or stored.folded.is_unsupervised
    Path("exp/tri1/first/profiles/spkY.profile").unlink()
    assert "Left 1 speaker unadapted (spkY)" in sh(decode.format("--models-dir exp/tri1/first", "second"))
    said = sh("kev/align.sh --nj 1 --models-dir exp/tri1/first data/test data/lang exp/tri1 exp/ali")
    assert "adapted on this speech alone: 1 (spkY)" in said
    Path("exp/tri1/first/profiles/mine.profile").write_text("mine")
    assert "Set aside" not in sh(decode.format("", "first"))
    assert [path.name for path in contents("exp/tri1/first/profiles")] == ["mine.profile"]


@pytest.mark.usefixtures("recipe")
@pytest.mark.slow
def test_enrolment_with_some_transcripts_or_none():
    def means(options, folder):
        said = sh(f"kev/adapt.sh --cohort false {options} --profiles true data/test exp/tri3/graph exp/tri3 {folder}")
        assert "Used 8 utterances of 2 speakers" in said and "unadapted" not in said and "Warnings" not in said
        return said, np.array([gmm.means for gmm in read_dict(f"scp:{folder}/models.scp", read_gmm).values()])

    edit("data/test/text", "^(spkY.*|spkX-3.*)\n", "")
    said, first = means("--nj 2", "exp/some")
    assert "labelled by decoding: 5" in said and len(contents("exp/some/profiles")) == 2
    said, again = means("--nj 2 --stage 3", "exp/some")
    assert_array_equal(first, again)
    Path("data/test/text").unlink()
    assert_array_equal(means("--nj 1", "exp/none")[1][1], first[1])  # spkY has no transcript in either.


@pytest.mark.parametrize("labels", ["ali", "post"])
def test_the_cohort_is_the_same_for_any_number_of_jobs(plan, work, kev, monkeypatch, labels):
    tune(monkeypatch, least_cohort_gain=-1)
    aligned, step = read_dict(f"ark:{ALIGNED}", read_alignment), "adapt" if labels == "ali" else "decode"
    posteriors, results = {key: Posterior.from_alignment(ids) for key, ids in aligned.items()}, []
    for nj, cohort in ((1, "true"), (2, "true"), (1, "false")):
        shutil.rmtree("exp/out", ignore_errors=True)
        assert plan(step, nj=nj, num_iters=1, cohort=cohort).variables["has_cohort"] == cohort
        write_table(f"ark,scp:post.ark,{SPLIT}/post_1.scp", write_posterior, posteriors)
        for job in range(1, nj + 1):
            write_table(f"ark:{SPLIT}/ali.{job}.gz", write_alignment, aligned)
        kev("step", "cohort", SPLIT, 1, 1)
        assert "Starting 2 of 2 speakers" in (SPLIT / "cohort_said").read_text()
        made = b""
        for job in range(1, nj + 1):
            work("enrol" if step == "adapt" else "score", job, 1)
            made += Path(SPLIT / f"models.{job}.ark" if step == "adapt" else "output").read_bytes()
        results.append(made)
    assert results[0] == results[1] != results[2]


def test_a_moved_enrolment_uses_its_own_models(enrol, plan, work):
    def scores(folder):
        plan("decode", models_dir=folder)
        return matrices(work("score", 1, 0))

    enrol()
    move_enrolment()
    before = scores("exp/enrolled")
    shutil.rmtree("exp/out")
    enrol(method="map")  # Other models now lie where the index says.
    shutil.copytree("exp/out", "exp/others")
    assert_array_equal(scores("exp/enrolled")["spkX-1"], before["spkX-1"])
    assert not np.array_equal(scores("exp/others")["spkX-1"], before["spkX-1"])


def test_a_damaged_profile_leaves_only_its_speaker_unadapted(plan, work):
    write_store("store", 4)
    Path("store/spkY.profile").write_bytes(Path("store/spkX.profile").read_bytes()[:500])
    plan("decode", models_dir="store")
    assert len(matrices(work("score", 1, 0))) == 8
    assert "store/spkY.profile" in (SPLIT / "plan.json").read_text() and "spkY" in (SPLIT / "account.0.1").read_text()
