import json
import shutil
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kaldi_kev.audio.aligner.decoder import Decoder, SearchOptions
from kaldi_kev.audio.aligner.recogniser import Recogniser
from kaldi_kev.evaluation import report, scores
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.tables import read_dict, read_pairs, write_pairs
from kaldi_kev.kaldi.writer import Writer
from tests.support import FEATS, edit, matrices, write_table

pytestmark = pytest.mark.usefixtures("files")


def test_the_embedded_decoder_as_gmm_latgen_faster():
    experiment = Recogniser(Path("exp/tri1"), Path("exp/tri1/graph"), SearchOptions(beam=30), ())
    words, paths = (read_dict(f"ark:{name}", read_alignment) for name in ("expected/tri1.words.txt", "formats/ali.ark"))
    for key, features in matrices(FEATS).items():
        best = experiment.decoder.decode(experiment.model(False).gmm.log_likelihoods(features), experiment.search)
        assert best.words == list(words[key])
        assert_array_equal(best.alignment, paths[key])
        assert_array_equal(
            experiment.align(experiment.model(False), features, experiment.spell(best.words))[1], paths[key]
        )


@pytest.fixture
def evaluate(kev, tmp_path):
    for name, numbers in {"eval": "23", "few.1": "0", "few.2": "1", "more": "01"}.items():
        (tmp_path / name).write_text("".join(f"spk{who}-{number}\n" for who in "XY" for number in numbers))

    def run(*options, exp="exp/tri1", data="data/test", lists=("few.1", "few.2", "more"), status=0):
        arguments = [exp, data, *(tmp_path / name for name in ("eval", *lists))]
        outcome = kev("evaluate", f"--output-dir={tmp_path}/out", *options, *arguments, status=status)
        outcome.results = status or json.loads((tmp_path / "out/results.json").read_text())
        return outcome

    return run


def test_methods_transforms_and_the_report(evaluate, tmp_path):
    for name, matrix in (("same", np.eye(8, 9)), ("broken", np.ones((8, 9)))):
        for draw in ("few.1", "few.2", "more", "unsupervised"):
            write_table(f"ark:{tmp_path}/{name}.{draw}.trans", Writer.matrix, dict.fromkeys(("spkX", "spkY"), matrix))
    options = ["--train-data=data/train", f"--transforms={tmp_path}", "--unsupervised", "--eigenvoices=1,2"]
    run = evaluate(*options, "--methods=ev,ev+same,kev:exact,gp:space=none,map")
    assert [(one["name"], one["draws"]) for one in run.results["conditions"]] == [
        ("few", 2),
        ("more", 1),
        ("unsupervised", 1),
    ]
    for condition in run.results["conditions"]:
        rows = condition["systems"]
        assert rows["same"]["speaker_errors"] == run.results["unadapted"]["speaker_errors"]
        assert rows["ev+same"]["speaker_errors"] == rows["ev"]["speaker_errors"]
        assert rows["broken"]["error"] > rows["same"]["error"]
        assert rows["ev"]["versus_kaldi"]["system"] in ("same", "map")
    assert "kev:exact:num-eigenvoices=2" in run.out and "95% interval" in run.out
    page = (tmp_path / "out/report.html").read_text()
    assert all(
        title in page
        for title in ("Each speaker with ev", "Error by number of eigenvoices", "Eigenvalues", "Reference speakers")
    )
    assert "<script" not in page and "src=" not in page and "href=" not in page
    ET.parse(tmp_path / "out/errors.svg")

    run.results["speakers"][0] = run.results["spaces"][0]["speakers"][0]["id"] = "<b>007&"
    assert "<b>" not in report.page(run.results) and "&lt;b&gt;007&amp;" in report.page(run.results)


def test_a_graph_needs_no_word_for_unknown_ones_unless_one_is_said(evaluate, tmp_path):
    shutil.copytree("exp/tri1", exp := tmp_path / "exp")
    for name in ("int", "txt"):
        edit(exp / f"graph/phones/align_lexicon.{name}", r"^(1|<sil>) .*\n", "")
    assert evaluate("--methods=map", exp=exp).results["conditions"] == evaluate("--methods=map").results["conditions"]


def test_two_passes_can_be_named_without_a_space(evaluate):
    run = evaluate("--methods=two-pass,map,map", exp="exp/tri3", lists=["more"])
    assert list(run.results["systems"]) == ["two-pass", "map"]


def test_processes_change_nothing_and_sat_systems_work(evaluate):
    options = ["--train-data=data/train", "--methods=ekev", "--unsupervised"]
    assert evaluate(*options, exp="exp/tri3").results == evaluate(*options, "--nj=2", exp="exp/tri3").results


def test_adaptation_never_sees_the_text_of_scored_speech(evaluate, tmp_path, monkeypatch):
    from kaldi_kev.adapt.estimator import Estimator

    shutil.copytree("data/test", tmp_path / "data")
    lines = Path("data/test/text").read_text().splitlines()
    (tmp_path / "data/text").write_text("".join(f"{line if line[5] in '01' else line[:6] + ' c'}\n" for line in lines))
    gains, adapt = [], Estimator.adapt_to
    monkeypatch.setattr(Estimator, "adapt_to", lambda *both: (gains.append((result := adapt(*both)).gain), result)[1])
    for data in ("data/test", tmp_path / "data"):
        evaluate("--unsupervised", data=data)
    assert gains[: len(gains) // 2] == gains[len(gains) // 2 :] != []
    assert "also scored" in evaluate(lists=["eval"], status=255).lines("ERROR")[0]


def test_paired_intervals_follow_the_normal_approximation():
    random, words = np.random.default_rng(0), np.full(200, 100)
    before = random.integers(20, 70, 200)
    change = random.integers(-5, 3, 200)
    found = scores.versus("before", before + change, before, words)
    margin = 1.96 * change.std() / np.sqrt(200)
    assert found["interval"] == pytest.approx([change.mean() - margin, change.mean() + margin], abs=0.03)
    assert found["worse"] == (change > 0).mean()


def test_a_list_may_have_several_ids_on_a_line_or_be_a_table(evaluate, tmp_path):
    expected = evaluate("--methods=map").results
    for text in ("spkX-2 spkX-3\nspkY-2\tspkY-3\n", "spkX-2 spkX\nspkX-3 spkX\nspkY-2 spkY\nspkY-3 spkY\n"):
        (tmp_path / "eval").write_text(text)
        assert (run := evaluate("--methods=map")).results == expected and not run.lines("WARNING")
    (tmp_path / "eval").write_text("spkX-2 spkX-33\n")
    assert "spkX-33" in evaluate("--methods=map").lines("WARNING")[0]


@pytest.fixture
def much_speech(tmp_path):
    """A copy of data/test in which each adaptation utterance is said ten times more, as the list `much` has them."""
    data = shutil.copytree("data/test", tmp_path / "data")
    (data / "spk2utt").unlink()
    for name in ("feats.scp", "text", "utt2spk"):
        table = read_pairs(data / name)
        copies = {f"{key}-{number}": table[key] for key in table if key[-1] in "01" for number in range(10)}
        write_pairs(data / name, table | copies)
    (tmp_path / "much").write_text("\n".join(copies))
    return data


@pytest.mark.parametrize(("listed", "is_transformed"), [("more", False), ("much", True)])
def test_kaldis_two_passes_need_five_seconds_for_a_transform(
    evaluate, much_speech, monkeypatch, listed, is_transformed
):
    decoded, decode = [], Decoder.decode
    monkeypatch.setattr(Decoder, "decode", lambda *given: decoded.append(given[1]) or decode(*given))
    run = evaluate("--methods=two-pass", exp="exp/tri3", data=much_speech, lists=[listed])
    assert (run.results["conditions"][0]["seconds"] > 5) == is_transformed
    folder = ExperimentFolder("exp/tri3")
    ((_, last),) = DataFolder(much_speech).features(folder.pipeline, ["spkY-3"])
    assert np.allclose(decoded[-1], folder.final_model.gmm.log_likelihoods(last), atol=1e-3) != is_transformed


def test_a_sat_system_is_compared_with_kaldis_two_passes(evaluate, much_speech):
    options = ["--train-data=data/train", "--methods=steps:fit-steps=5", "--unsupervised"]
    run = evaluate(*options, exp="exp/tri3", data=much_speech, lists=["few.1", "few.2", "much"])
    assert len(run.results["spaces"]) == 2
    for condition in run.results["conditions"]:
        assert condition["systems"]["steps:fit-steps=5"]["versus_kaldi"]["system"] == "two-pass"


def test_each_system_gets_its_own_best_scale(evaluate):
    def rows(*options):
        results = evaluate("--methods=map,gp", "--beam=1000", *options, lists=["more"]).results
        return [results["unadapted"], *results["conditions"][0]["systems"].values()]

    alone = {scale: rows(f"--acoustic-scale={scale}") for scale in (0.1, 0.002, 5)}
    for number, row in enumerate(rows("--acoustic-scales=0.002,5")):
        errors = {scale: own[number]["error"] for scale, own in alone.items()}
        assert row["error"] == errors[row["acoustic_scale"]] == min(errors.values()) < max(errors.values())
