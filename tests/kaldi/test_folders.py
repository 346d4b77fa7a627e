"""What a folder is, and whether its parts fit, on the systems that Kaldi wrote."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from kaldi_kev import KevError
from kaldi_kev.core.account import Account
from kaldi_kev.kaldi.folders import matching as fit
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.folders.lang import Lang, Vocabulary
from tests.support import World, edit, matrices

pytestmark = pytest.mark.usefixtures("copy")

SYSTEMS = ["mono", "tri1", "tri2", "tri3"]


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_system_fits_its_own_parts_only(name):
    system = ExperimentFolder(f"exp/{name}")
    assert system.si_path.name == ("final.alimdl" if name == "tri3" else "final.mdl") and system.tree
    fit.check_graph(system.path / "graph", system.final_model)
    assert len(fit.alignment_files(system.path, system.final_model)) == 2
    (system.path / "graph/num_pdfs").unlink()  # The numbers themselves must tell.
    for check, folder in ((fit.check_graph, system.path / "graph"), (fit.alignment_files, system.path)):
        with pytest.raises(KevError, match="another tree"):
            check(folder, World(phones=40).model)


@pytest.mark.parametrize("sample", ["lat.gz", "lat.raw.gz"])
def test_lattices_tell_their_tree(sample):
    (folder := Path("elsewhere/decode")).mkdir(parents=True)
    shutil.copy(f"formats/{sample}", folder / "lat.1.gz")
    (folder / "num_jobs").write_text("1\n")
    assert fit.lattice_files(folder, ExperimentFolder("exp/tri1").final_model) == [folder / "lat.1.gz"]
    with pytest.raises(KevError, match="another tree"):
        fit.lattice_files(folder, World(phones=40).model)


def test_the_tree_of_another_model():
    shutil.copy("exp/mono/tree", "exp/tri1")
    with pytest.raises(KevError, match="not the tree of"):
        assert ExperimentFolder("exp/tri1").tree


def test_other_models_by_name():
    shutil.copy("exp/tri3/final.mdl", "exp/tri3/7.mdl")
    assert ExperimentFolder("exp/tri3", "exp/tri3/7.mdl").si_path == Path("exp/tri3/final.alimdl")
    assert not ExperimentFolder("exp/tri3", "exp/tri3/final.alimdl").has_two_models
    with pytest.raises(KevError, match="another tree"):
        assert ExperimentFolder("exp/tri1", alignment_model="exp/mono/final.mdl").si_model


def test_skipped_and_truncated_dimensions_as_apply_cmvn_and_add_deltas():
    Path("exp/tri1/cmvn_opts").write_text("--norm-vars --skip-dims=1:3\n")
    Path("exp/tri1/delta_opts").write_text("--truncate=3 --delta-order=1\n")
    pipeline = ExperimentFolder("exp/tri1").pipeline
    ((key, expected),) = matrices("ark:expected/skip_dims.ark").items()
    assert_allclose(dict(DataFolder("data/test").features(pipeline))[key], expected, atol=1e-4)
    assert pipeline.misfit(4, 6) is None and "makes 6" in pipeline.misfit(4, 8) and "skips" in pipeline.misfit(3, 6)
    assert pipeline.command("d", "")[:3] == ["apply-cmvn", "--norm-vars=true", "--skip-dims=1:3"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("^cab 6\n", "", "word 6 is not in"),
        (r"^ab 2\nacc 3", "ab 3\nacc 2", "not those"),
    ],
)
def test_the_word_list_against_the_lexicon(old, new, cause):
    edit("data/lang/words.txt", old, new)
    with pytest.raises(KevError, match=cause):
        Lang("data/lang").lexicon(ExperimentFolder("exp/tri1").final_model)


def test_invisible_differences_are_not_unknown_words():
    account, vocabulary = Account(), Vocabulary({"ab", "caf\u00e9", "a\u00a0b", "<s>"})
    tokens = ["ab\u00a0ab", "cafe\u0301", "\ufeffab", "a\u00a0b", "AB", "ab,", "<s>"]
    assert vocabulary.read(tokens, account) == ["ab", "ab", "caf\u00e9", "ab", "a\u00a0b", "AB", "ab,", "<s>"]
    assert account.unknown_words == {"AB": 1, "ab,": 1, "<s>": 1} and account.other_case == {"AB": "ab"}
