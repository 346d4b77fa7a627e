"""The workers, the last stage, and what is read from logs."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kaldi_kev
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.models import read_gmm
from kaldi_kev.kaldi.posteriors import READERS, Posterior, read_alignment, write_alignment, write_posterior
from kaldi_kev.kaldi.tables import read_dict
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps import logs
from kaldi_kev.steps.enrolled import read_transformed, write_transformed
from tests.support import FEATS, FILES, MODEL, POST, edit, matrices, write_table

SPLIT = Path("exp/out/split")
ALIGNED = "expected/tri1.aligned.ark"


def aligned(*names):
    for name in names:
        (SPLIT / name).write_bytes(gzip.compress(Path(ALIGNED).read_bytes()))


def test_the_first_pass_as_gmm_compute_likes(plan, work):
    plan("decode")
    ours = matrices(work("score", 1, 0))
    for key, theirs in matrices("ark:expected/tri1.loglikes.ark").items():
        assert_allclose(ours[key], theirs, atol=2e-3, rtol=1e-5)


def test_one_long_speaker_is_shared_and_gives_the_same_bytes(plan, work):
    edit("data/train/utt2spk", " .*", " one")
    edit("data/train/cmvn.scp", r"\A\S+", "one")
    labels = read_dict("ark:gunzip -c exp/tri1/ali.*.gz |", read_alignment)
    results = []
    for nj in (1, 3):
        found = plan("decode", data="data/train", nj=nj).variables
        assert (found["nj"], found["shares_speakers"]) == (str(nj), str(nj > 1).lower())
        posteriors = {key: Posterior.from_alignment(ids) for key, ids in labels.items()}
        write_table(f"ark,scp:post.ark,{SPLIT}/post_1.scp", write_posterior, posteriors)
        for job in range(1, nj + 1):
            work("accumulate", job, 1)
        results.append(b"".join(Path(work("score", job, 1)[4:]).read_bytes() for job in range(1, nj + 1)))
    assert results[0] == results[1] != b""


def enrol(plan, work, kev, **options):
    plan("adapt", whole_models="true", **options)
    aligned("ali.1.gz")
    work("enrol", 1, 2, options.get("src_dir", "exp/tri1"))
    return kev("step", "finish", SPLIT)


def test_enrolled_models_are_the_apis_and_their_folders_are_whole(plan, work, kev):
    assert "Used 8 utterances of 2 speakers" in enrol(plan, work, kev).err
    model = kaldi_kev.load_model(MODEL)
    speakers = kaldi_kev.read_speakers(model, FEATS, f"ark:{ALIGNED}", spk2utt="ark:data/test/spk2utt", input="ali")
    table = read_dict("scp:exp/out/models.scp", read_gmm)
    for speaker in speakers:
        expected = kaldi_kev.Adapter(model, silence_phones="1:2:3:4:5").adapt(speaker).model.means
        folder = ExperimentFolder(f"exp/out/speakers/{speaker.name}")
        assert_allclose(table[speaker.name].means, expected, atol=1e-3)
        assert_array_equal(folder.final_model.means, table[speaker.name].means)
        assert (
            folder.tree == ExperimentFolder("exp/tri1").tree
            and folder.pipeline == ExperimentFolder("exp/tri1").pipeline
        )


def enrolled_scores(plan, work, system="tri1"):
    """Those that kev/decode.sh --models-dir gives the decoder, for the enrolment in exp/out."""
    if not Path("exp/enrolled").exists():
        shutil.move("exp/out", "exp/enrolled")
        for index in Path("exp/enrolled").glob("*.scp"):
            edit(index, "exp/out", "exp/enrolled")
    plan("decode", models_dir="exp/enrolled", src_dir=f"exp/{system}", lang=f"exp/{system}/graph")
    return matrices(work("score", 1, 0, f"exp/{system}"))


def test_enrolment_raises_the_likelihood_with_or_without_its_transforms(plan, work, kev):
    enrol(plan, work, kev)
    pdfs = ExperimentFolder("exp/tri1").final_model.transitions.pdf_of
    paths = read_dict(f"ark:{ALIGNED}", read_alignment)

    def likelihood(scores):
        return np.mean([one[np.arange(len(one)), pdfs[paths[key]]].mean() for key, one in scores.items()])

    both = likelihood(enrolled_scores(plan, work))
    Path("exp/enrolled/transformed.scp").unlink()  # as the first release wrote the folder
    means = likelihood(enrolled_scores(plan, work))
    assert both != means and min(both, means) > likelihood(matrices("ark:expected/tri1.loglikes.ark"))


def test_a_folder_of_the_second_release_still_averages_its_two_models(plan, work, kev):
    enrol(plan, work, kev)
    stored = read_dict(f"ark:{FILES.parent}/released/v1.transformed", read_transformed)
    write_table("ark,scp:exp/out/transformed.1.ark,exp/out/transformed.scp", write_transformed, stored)
    means, features = read_dict("scp:exp/out/models.scp", read_gmm), matrices(FEATS)
    for key, scores in enrolled_scores(plan, work).items():
        transform, gmm = stored[key[:4]].transform, stored[key[:4]].gmm
        behind = gmm.log_likelihoods(features[key] @ transform[:, :-1].T + transform[:, -1])
        assert_allclose(scores, (behind + means[key[:4]].log_likelihoods(features[key])) / 2, atol=1e-3)


def test_a_folder_with_its_transform_scores_as_the_enrolled_decode(plan, work, kev):
    enrol(plan, work, kev, transform="true")
    expected = enrolled_scores(plan, work)
    for name in ("spkX", "spkY"):
        folder = ExperimentFolder(f"exp/enrolled/speakers/{name}")
        assert folder.pipeline.matrix is not None and not folder.file("delta_opts")
        for key, features in DataFolder("data/test").features(folder.pipeline, [f"{name}-0", f"{name}-3"]):
            assert_allclose(folder.final_model.gmm.log_likelihoods(features), expected[key], rtol=1e-3, atol=1e-3)


def finished_decode(work, kev, round):
    work("score", 1, round)
    (SPLIT / "words.1").write_text("spkX-0 1\n")
    kev("step", "finish", SPLIT)
    return matrices("ark:exp/out/trans.1")


@pytest.mark.parametrize("method", ["gp", "map"])
def test_a_decode_with_enrolled_models_leaves_transforms(plan, work, kev, method):
    enrol(plan, work, kev, method=method)
    if method == "map":
        Path("exp/out/transforms.1").unlink()  # Earlier releases did not keep them.
    enrolled_scores(plan, work)
    found = finished_decode(work, kev, 0)
    assert list(found) == ["spkX", "spkY"] and 1e-3 < np.abs(found["spkX"] - np.eye(8, 9)).max() < 2


@pytest.mark.parametrize(("options", "keys"), [({"per_utt": "true"}, 8), ({"method": "mllr"}, 2)])
def test_every_other_decode_leaves_transforms(plan, work, kev, options, keys):
    plan("decode", num_iters=1, **options)
    write_table(f"ark,scp:post.ark,{SPLIT}/post_1.scp", write_posterior, read_dict(POST, READERS["post"]))
    assert len(finished_decode(work, kev, 1)) == keys


def test_given_transforms_are_part_of_those_that_a_decode_leaves(plan, work, kev):
    Path("exp/t").mkdir()
    Path("exp/t/num_jobs").write_text("1\n")
    write_table("ark:exp/t/trans.1", Writer.matrix, {"spkX": 2 * np.eye(8)})
    plan("decode", num_iters=1, transform_dir="exp/t")
    write_table(f"ark,scp:post.ark,{SPLIT}/post_1.scp", write_posterior, read_dict(POST, READERS["post"]))
    found, own = finished_decode(work, kev, 1), matrices(f"ark:{SPLIT}/trans.1")
    assert_allclose(found["spkX"], own["spkX"] * ([2] * 8 + [1]))
    assert_allclose(found["spkY"], own["spkY"])


def test_an_alignment_folder_is_filed_as_kaldi_splits_it_and_losses_are_named(plan, work, kev):
    Path("exp/out/log").mkdir(parents=True)
    Path("exp/out/ali.7.gz").touch()
    edit("data/test/feats.scp", "^spkX.*\n", "")
    plan("align", nj=2, refine="true")
    kept = {key: ids for key, ids in read_dict(f"ark:{ALIGNED}", read_alignment).items() if key != "spkY-1"}
    kept = {key: ids for key, ids in kept.items() if "Y" in key}
    for name in ("ali_1.1.gz", "ali_2.1.gz"):
        (SPLIT / name).write_text("".join(f"{key} {' '.join(map(str, ids))}\n" for key, ids in kept.items()))
    work("transforms", 1, 1)
    (SPLIT / "ali.1.gz").write_bytes(gzip.compress(Path(work("refine", 1, 2)[4:]).read_bytes()))
    (SPLIT / "stages_run").write_text("align_2\n")
    Path("exp/out/log/align_2.1.log").write_text(
        "WARNING (align-compiled-mapped[5.5]:Align():a.cc:1) Retrying utterance spkY-2 with beam 40\n"
        "WARNING (align-compiled-mapped[5.5]:Align():a.cc:2) Did not successfully decode file spkY-1, len = 2\n"
    )
    said = kev("step", "finish", SPLIT).err
    for part in ("(spkY-1): it could not be aligned", "Left out 4 (spkX-0", 'with beam N": 1 (spkY-2)', "left out 5"):
        assert part in said
    assert "spkX-3" in Path("exp/out/account.txt").read_text() and not Path("exp/out/ali.7.gz").exists()
    first, second = (read_dict(f"ark:exp/out/ali.{job}.gz", read_alignment) for job in (1, 2))
    assert (
        not first
        and list(second) == ["spkY-0", "spkY-2", "spkY-3"]
        and list(matrices("ark:exp/out/trans.2")) == ["spkY"]
    )
    transitions = ExperimentFolder("exp/out").final_model.transitions
    for key, ids in second.items():
        assert len(ids) == len(kept[key]) and transitions.legal_steps(ids).all()


HEAD = '# set -o pipefail ; lenient ( ) { "$@" || [ $? -eq 1 ] ; } ; apply-cmvn a | lenient aligner b || { exit 1 ; }\n'


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("LOG (a) fine\nERROR (aligner[5.5]:f():a.cc:3) Dim mismatch\n# Statuses: 141 255", "Dim mismatch"),
        ("ASSERTION_FAILED (aligner[5.5]:f():a.cc:3) Assertion failed: (x)\n[ Stack-Trace: ]", "Assertion failed: (x)"),
        (
            "bash: apply-cmvn: command not found\nERROR (aligner) no input\n# Statuses: 127 255",
            "apply-cmvn was not found",
        ),
        ("ERROR (aligner) truncated\n# Statuses: 137 255", "apply-cmvn was killed"),
        ("ERROR (a) cannot be written (Broken pipe)\n# Statuses: 255 127", "aligner was not found"),
        ("ERROR (a) cannot be written (Broken pipe)\nERROR (aligner) bad graph\n# Statuses: 255 255", "bad graph"),
        ("LOG (a) fine\n# Statuses: 0 3", "aligner ended with status 3"),
        ("gzip: stdout: No space left on device\n# Statuses: 0 1", "No space left"),
    ],
)
def test_a_failure_names_its_log_and_its_cause(tmp_path, lines, cause):
    (tmp_path / "x.1.log").write_text(f"{HEAD}ERROR in a job that worked\n# Ended (code 0) at noon\n")
    (tmp_path / "x.2.log").write_text(f"{HEAD}{lines}\n# Ended (code 1) at noon\n")
    assert logs.explain(tmp_path, "x").startswith(f"{tmp_path}/x.2.log: a job failed: ") and cause in logs.explain(
        tmp_path, "x"
    )


def test_a_speaker_whom_every_round_leaves_unadapted_is_counted_once(plan, work, kev):
    plan("adapt")
    kept = {key: ids for key, ids in read_dict(f"ark:{ALIGNED}", read_alignment).items() if "X" in key}
    for name in ("ali_1.1.gz", "ali.1.gz"):
        write_table(f"ark:{SPLIT / name}", write_alignment, kept)
    work("transforms", 1, 1)
    work("enrol", 1, 2)
    assert "Left 1 speaker unadapted (spkY): there is no usable speech" in kev("step", "finish", SPLIT).err


@pytest.mark.parametrize("keep", ["false", "true"])
def test_suspects_are_named_and_not_learnt_from(plan, work, kev, monkeypatch, keep):
    """The tiny systems have too few phones for a judgement, so the first utterance of each piece is blamed."""
    monkeypatch.setattr("kaldi_kev.adapt.labelling.judge", lambda fits, _: [Fit(0.9, "", True), *fits[1:]])
    plan("adapt", keep_suspects=keep)
    aligned("ali_1.1.gz", "ali.1.gz")
    work("transforms", 1, 1)
    work("enrol", 1, 2)
    assert "2 (spkX-0 (0.90), spkY-0 (0.90))" in kev("step", "finish", SPLIT).err
    model, labels = kaldi_kev.load_model(MODEL), read_dict(f"ark:{ALIGNED}", read_alignment)
    speaker = kaldi_kev.Speaker(model)
    for key in [f"spkX-{number}" for number in range(0 if keep == "true" else 1, 4)]:
        speaker.add(matrices(FEATS)[key], labels[key])
    expected = kaldi_kev.Adapter(model, silence_phones="1:2:3:4:5").adapt(speaker).model.means
    assert_allclose(read_dict("scp:exp/out/models.scp", read_gmm)["spkX"].means, expected, atol=1e-3)
