"""The steps need Kaldi's programs, and none of its steps/, utils/ or path.sh."""

import re
from pathlib import Path

import pytest

from tests.real_kaldi import sh
from tests.support import ROOT, contents

pytestmark = pytest.mark.usefixtures("recipe")

EVERY_STEP = """set -e
kev/train.sh --nj 3 --train-opts '--num-eigenvoices=3 --fit-steps=5' data/train data/lang exp/tri3 exp/kev
kev/train_edt.sh --nj 2 --num-eigenvoices 2 12 14 data/train data/lang exp/tri1 exp/kev/edt
kev/adapt.sh --nj 2 --transform true --boost-silence 1.25 data/test data/lang exp/kev exp/kev/enrol
kev/align.sh --nj 2 data/test data/lang exp/kev exp/kev/ali
kev/decode.sh --nj 2 exp/tri3/graph data/test exp/kev/decode
"""


def results():
    found = contents("exp/kev")
    left_out = {"log", "split", ".kev-record"}  # The record has the checksums of the other two.
    return {path: content for path, content in found.items() if not left_out & set(path.parts)}


@pytest.mark.slow
def test_our_job_runner_gives_the_bytes_of_run_pl(kaldi_scripts):
    sh(EVERY_STEP)
    assert "# Accounting" in Path("exp/kev/ali/log/align_1.2.log").read_text()
    theirs = results()
    sh("rm -r steps utils path.sh exp/kev && " + EVERY_STEP)
    assert "# Accounting" not in Path("exp/kev/ali/log/align_1.2.log").read_text()
    assert results() == theirs


def test_cmd_and_config():
    Path("queue").write_text('#!/bin/sh\necho "$1" >>queued\nexec kev/kaldi-kev step run "$@"\n')
    Path("queue").chmod(0o755)
    Path("decode.config").write_text("first_beam=9.0 # as in Kaldi's recipes\nbeam=11\nlattice_beam=4\n")
    arguments = "exp/tri1/graph data/test exp/tri1/d"
    sh(f"kev/decode.sh --beam 12 --config decode.config --cmd './queue --mem 2G' --nj 1 {arguments}")
    assert "--beam=12.0 --lattice-beam=4.0" in Path("exp/tri1/d/log/decode_2.1.log").read_text()
    assert set(Path("queued").read_text().split()) == {"--mem"}
    sh(f"kev/decode.sh --cmd 'utils/run.pl --max-jobs-run 1' --nj 2 {arguments}")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cmd queue.pl", "no such program"),
        ("--nj=2", "write --nj 2"),
        ("--PATH x", "no such option"),
        ("--refine yes", "write true or false"),
        ("--config absent", "cannot be read"),
    ],
)
def test_bad_options_are_refused(options, message):
    assert message in sh(f"kev/align.sh {options} data/test data/lang exp/tri1 exp/ali", ok=False)
    assert not Path("exp/ali").exists()


@pytest.mark.parametrize("system", ["mono", "tri3"])
def test_a_graph_folder_aligns_as_its_lang_folder_does(system):
    for name, lang in (("lang", "data/lang"), ("graph", f"exp/{system}/graph")):
        sh(f"kev/align.sh --nj 1 data/test {lang} exp/{system} exp/{name}")
    assert Path("exp/lang/ali.1.gz").read_bytes() == Path("exp/graph/ali.1.gz").read_bytes()


def test_the_first_lines_of_the_manual():
    """Those after the installation."""
    lines = re.search(r"^kaldi-kev link\n(.*?)```", (ROOT / "docs/recipe.md").read_text(), re.DOTALL | re.MULTILINE)[1]
    Path("data/enrol").symlink_to("test")
    assert sh(f"set -e; rm -r data/lang local; {lines}").count("\nspkY-") == 4
