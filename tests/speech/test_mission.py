"""From reference speakers to fewer errors, through the steps and Kaldi's decoder, on real speech."""

from pathlib import Path

import pytest
from scipy.stats import binomtest

from tests.real_kaldi import sh, subset
from tests.support import SPEECH

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not SPEECH.is_dir(), reason="the real-speech tasks in ../shared/speech are absent"),
]

SEARCH = "--acoustic-scale=0.1 --beam=20 --lattice-beam=1"
MODEL, GRAPH = "exp/mono/final.mdl", "exp/mono/graph"


@pytest.fixture
def words(kaldi, kev, tmp_path, monkeypatch):
    """The reference speakers; and of each new speaker, five words to enrol on and half of the rest to score."""
    monkeypatch.chdir(tmp_path)
    task = SPEECH / "words"
    Path("exp").mkdir()
    for name in ("mfcc", "exp/mono"):
        Path(name).symlink_to(task / name)
    Path("lang").symlink_to(task / "data/lang")
    enrolled = set((task / "lists/dev/adapt5.1").read_text().split())
    scored = set((task / "lists/dev/eval").read_text().split()[::2])
    Path("train").symlink_to(task / "data/train")
    subset(task / "data/dev", "enrol", enrolled.__contains__)
    subset(task / "data/dev", "test", scored.__contains__)
    kev("link")


def errors(command):
    """The utterances that are wrong in the best paths that a command prints."""
    word_of = dict(line.split()[::-1] for line in Path(GRAPH, "words.txt").read_text().splitlines())
    said = {key: [word_of[n] for n in rest] for key, *rest in map(str.split, sh(f"{command} 2>log").splitlines())}
    text = {key: rest for key, *rest in map(str.split, Path("test/text").read_text().splitlines())}
    assert said.keys() == text.keys()
    return {key for key in text if [word for word in said[key] if word != "<sil>"] != text[key]}


def unadapted():
    return errors(f"gmm-latgen-faster {SEARCH} {MODEL} {GRAPH}/HCLG.fst scp:test/feats.scp ark:/dev/null ark,t:-")


def assert_clearly_fewer(adapted, before, share):
    """By that share at least, and by a sign test of the utterances that changed."""
    print(f"{len(adapted)} errors, and {len(before)} unadapted")
    assert len(adapted) < share * len(before)
    assert binomtest(len(adapted - before), len(adapted ^ before), alternative="less").pvalue < 0.01


def enrolled(method):
    sh(f"kev/train.sh --nj 2 --method {method} train lang exp/mono exp/kev")
    sh("kev/adapt.sh --nj 2 enrol lang exp/kev exp/kev/enrol")
    return errors(
        f"gmm-latgen-map {SEARCH} --utt2spk=ark:test/utt2spk {MODEL} scp:exp/kev/enrol/models.scp "
        f"{GRAPH}/HCLG.fst scp:test/feats.scp ark:/dev/null ark,t:-"
    )


def test_kaldi_makes_fewer_errors_with_models_from_ekev(words):
    assert_clearly_fewer(enrolled("ekev"), unadapted(), 0.9)


def test_the_default_method_makes_fewer_errors_enrolled_and_unsupervised(words):
    before = unadapted()
    assert_clearly_fewer(enrolled("gp"), before, 0.75)
    sh(f"kev/decode.sh --nj 2 --acwt 0.1 --beam 20 --skip-scoring true {GRAPH} test exp/kev/decode")
    adapted = errors("lattice-best-path --acoustic-scale=0.1 'ark:gunzip -c exp/kev/decode/lat.*.gz |' ark,t:-")
    assert_clearly_fewer(adapted, before, 0.6)
