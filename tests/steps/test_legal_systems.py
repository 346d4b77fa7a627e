"""The steps take whatever systems Kaldi's own programs can build and use, and name what an incomplete one lacks."""

import math
import random
import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_kev.kaldi.fst import read_fst
from kaldi_kev.kaldi.streams import read_object
from tests.real_kaldi import sh
from tests.support import edit

pytestmark = pytest.mark.slow

WORDS = {"<sil>": "s", "ab": "ab", "acc": "acc", "ba": "ba", "c": "c", "cab": "cab"}
# An HMM is a list of states, each with its classes of pdfs (none if it emits nothing) and the states that follow.
HMMS = [
    [((0,), (0, 1))],
    [((0,), (0, 1)), ((1,), (1, 2)), ((2,), (2, 3))],
    [((0,), (0, 1, 2)), ((1,), (1, 2, 3)), ((2,), (1, 2, 3))],  # skips, and a step back
    [((0,), (0, 1)), ((), (2, 3)), ((1,), (2, 3)), ((2,), (3, 4))],  # a fork that emits nothing
    [((0, 1), (0, 1))],  # as in chain models
    [((0,), (1,)), ((1,), (1, 2))],  # a state with no self-loop
]


def write(path, lines):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("".join(f"{line}\n" for line in lines))


def topology(phone, states):
    yield f"<TopologyEntry> <ForPhones> {phone} </ForPhones>"
    for number, (classes, targets) in enumerate(states):
        tags = ("<PdfClass>",) if len(classes) == 1 else ("<ForwardPdfClass>", "<SelfLoopPdfClass>")
        emits = " ".join(f"{tag} {one}" for tag, one in zip(tags, classes, strict=False))
        arcs = " ".join(f"<Transition> {target} {1 / len(targets)}" for target in targets)
        yield f"<State> {number} {emits} {arcs} </State>"
    yield f"<State> {len(states)} </State> </TopologyEntry>"


def build_lang(choose, hmms):
    """Phones with odd names and gaps in their numbers, symbols that are no phones, and words that nobody can say."""
    number = dict(zip("sabc", choose.sample(range(1, 9), 4), strict=True))
    names = {phone: choose.choice([phone, f"#{phone}", f"{phone}_é"]) for phone in number}
    extra = ["#0 20", "#nonterm_bos 21", "#nonterm:place 22"]
    write("lang/phones.txt", ["<eps> 0", *(f"{names[phone]} {number[phone]}" for phone in number), *extra])
    write("lang/words.txt", (f"{word} {n}" for n, word in enumerate(["<eps>", *WORDS, "mute", "#0", "#nonterm:place"])))
    entries = (line for phone, hmm in zip(number, hmms, strict=True) for line in topology(number[phone], hmm))
    write("lang/topo", ["<Topology>", *entries, "</Topology>"])
    lists = {"silence.csl": [number["s"]], "optional_silence.csl": [number["s"]], "disambig.int": [20]}
    for name, lines in (lists | {"sets.int": sorted(number.values()), "extra_questions.int": []}).items():
        write(f"lang/phones/{name}", lines)
    write("lang/oov.int", [1])
    arcs, size = [f"0 1 <eps> <eps> {math.log(2)}", f"0 1 {names['s']} <eps> {math.log(2)}"], 2
    for word, phones in WORDS.items():
        states = [1, *range(size, size := size + len(phones) - 1), 0]
        outputs = [word] + ["<eps>"] * len(phones)
        arcs += [f"{states[n]} {states[n + 1]} {names[phone]} {outputs[n]}" for n, phone in enumerate(phones)]
    write("L.txt", [*arcs, "1 1 #nonterm:place #nonterm:place", "1"])
    keep = choose.choice(["", "--keep_isymbols --keep_osymbols"])
    tables = "--isymbols=lang/phones.txt --osymbols=lang/words.txt"
    sh(f"fstcompile {tables} {keep} L.txt | fstarcsort --sort_type=olabel >lang/L.fst")
    # No sequence of these words sounds like another, so the graph needs no disambiguation symbols.
    sh("printf '0 0 2 2 1\\n0 0 4 4 1\\n0 0 5 5 1\\n0\\n' | fstcompile >lang/G.fst")
    return sorted(number.values())


def build_system(choose, phones, width, centre):
    Path("exp/x/graph").mkdir(parents=True)
    order = choose.choice([0, 1, 2])
    write("exp/x/delta_opts", [f"--delta-order={order}"])
    write("exp/x/cmvn_opts", [cmvn := choose.choice(["", "--norm-vars=true", "--norm-means=false"])])
    write("exp/x/num_jobs", [1])
    write("roots", (f"shared split {phone}" for phone in phones))
    write("questions", [*phones, " ".join(map(str, phones[:2]))])
    context = f"--context-width={width} --central-position={centre}"
    align = """compile-train-graphs exp/x/tree exp/x/final.mdl lang/L.fst ark:text.int ark:graphs
        align-equal-compiled ark:graphs ark:feats ark:ali"""
    sh(f"""set -e
        apply-cmvn {cmvn} --utt2spk=ark:data/train/utt2spk scp:data/train/cmvn.scp scp:data/train/feats.scp ark:- |
          add-deltas --delta-order={order} ark:- ark:feats
        awk 'NR == FNR {{ id[$1] = $2; next }} {{ for (i = 2; i <= NF; i++) $i = id[$i] }} 1' \\
          lang/words.txt data/train/text >text.int
        gmm-init-mono --train-feats=ark:feats lang/topo $(feat-to-dim ark:feats -) exp/x/final.mdl exp/x/tree
        {align}
        acc-tree-stats {context} exp/x/final.mdl ark:feats ark:ali sums
        compile-questions {context} lang/topo questions compiled
        build-tree {context} --max-leaves=20 --thresh=0 sums roots compiled lang/topo exp/x/tree
        gmm-init-model exp/x/tree sums lang/topo exp/x/final.mdl
        {align}
        gmm-acc-stats-ali exp/x/final.mdl ark:feats ark:ali sums
        gmm-est --mix-up=40 --binary={choose.choice(["true", "false"])} exp/x/final.mdl sums exp/x/final.mdl
        gzip <ali >exp/x/ali.1.gz
        echo 'g lang/G.fst' | compile-train-graphs-fsts --transition-scale=1 --self-loop-scale=0.1 \\
          exp/x/tree exp/x/final.mdl lang/L.fst scp:- 'scp:echo g plain.fst |'
        cp -r lang/phones lang/*.txt exp/x/graph""")
    if choose.random() < 0.5:
        shutil.copy("lang/phones.txt", "exp/x")
    form = choose.choice(["vector", "const", "const --fst_align"])
    sh(f"fstsymbols --osymbols=lang/words.txt plain.fst | fstconvert --fst_type={form} - exp/x/graph/HCLG.fst")


@pytest.mark.parametrize("seed", range(4))
def test_each_step_runs_on_a_system_that_kaldi_built(recipe, seed):
    choose = random.Random(seed)
    hmms = [HMMS[(seed + 2 * place + place // 3) % len(HMMS)] for place in range(4)]
    phones, ordinary = build_lang(choose, hmms), HMMS[4] not in hmms
    build_system(choose, phones, *[(1, 0), (2, 1), (3, 1), (4, 2)][seed])
    decode = "kev/decode.sh --nj 1 --skip-scoring true"
    sh("kev/train.sh --nj 1 --method ev data/train lang exp/x exp/kev")
    sh(f"{decode} exp/x/graph data/test exp/kev/decode")
    sh("kev/align.sh --nj 1 data/test lang exp/kev exp/ali")
    sh("kev/align_lats.sh --nj 1 data/test lang exp/kev exp/lats")
    sh("kev/adapt.sh --nj 1 data/test lang exp/kev exp/enrol")
    said = sh("kev/train_edt.sh --nj 1 --num-eigenvoices 2 12 24 data/train lang exp/x exp/edt", ok=ordinary)
    assert ordinary or "final.mdl: its self-loops have pdfs of their own" in said
    sh("kev/kaldi-kev enrol --num-threads=1 --lang=lang exp/kev data/test exp/own")
    for table in ("kev/decode/lat", "lats/lat"):
        assert "Done 8 lattices" in sh(f"lattice-best-path 'ark:gunzip -c exp/{table}.1.gz |' ark:/dev/null")
    for folder, count in (("ali", 8), ("edt", len(Path("data/train/text").read_text().splitlines())))[: 1 + ordinary]:
        said = sh(f"ali-to-phones exp/{folder}/final.mdl 'ark:gunzip -c exp/{folder}/ali.1.gz |' ark:/dev/null")
        assert f"Done {count} utterances" in said and "WARNING" not in said
    assert not list(Path("exp/lats/split").glob("fsts*"))


@pytest.mark.parametrize("form", ["vector", "const", "const --fst_align"])
def test_symbol_tables_and_padding_change_no_graph(recipe, form):
    tables = "--isymbols=data/lang/phones.txt --osymbols=data/lang/words.txt"
    sh(f"fstsymbols {tables} data/lang/L.fst | fstconvert --fst_type={form} - L.fst")
    plain, other = (read_object(path, read_fst) for path in ("data/lang/L.fst", "L.fst"))
    assert np.array_equal(plain.arcs, other.arcs) and np.array_equal(plain.finals, other.finals)


def test_a_graph_with_nonterminals_is_refused_as_that(recipe, plan):
    sh("printf '0 1 10001005 0\\n1\\n' | fstcompile >exp/tri1/graph/HCLG.fst")
    assert "it has nonterminals" in plan("decode", status=255).err


def dead(path):
    Path(path).unlink(missing_ok=True)
    Path(path).symlink_to("35.gone")


def becomes(text):
    return lambda path: Path(path).write_text(text)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (dead, "it is a link to 35.gone, which is not there"),
        (becomes("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n"), "it is a Git LFS pointer"),
        (becomes("/annex/objects/SHA256E-s9--0\n"), "it is a git-annex pointer"),
        (becomes("\n<!DOCTYPE html>\n<html>"), "it is a web page"),
        (becomes("35.mdl"), "it is a link that became a text file"),
    ],
)
@pytest.mark.parametrize(
    "path",
    [
        *(
            f"exp/tri3/{name}"
            for name in ("final.mdl", "final.alimdl", "final.mat", "splice_opts", "cmvn_opts", "tree")
        ),
        *("exp/tri3/final.alispace", "data/lang/L.fst", "data/lang/phones.txt", "data/lang/words.txt"),
    ],
)
def test_a_file_that_did_not_arrive_is_named(plan, path, damage, cause):
    damage(path)
    assert f"{path}: {cause}" in plan("align", src_dir="exp/tri3", status=255).err


@pytest.mark.parametrize(
    ("name", "said"), [("splice_opts", "came without its splice_opts"), ("final.mat", "there is no final.mat beside")]
)
def test_a_file_that_an_lda_system_lacks_is_named(plan, name, said):
    Path("exp/tri2", name).unlink()
    assert said in plan("align", src_dir="exp/tri2", status=255).err


@pytest.mark.parametrize("name", ["lexicon", "model.zip"])
def test_a_placeholder_for_a_download_is_named(copy, kev, name):
    write("lexicon", ["ab a b"])
    write(name, ["version https://git-lfs.github.com/spec/v1"])
    model = "exp/tri1" if name == "lexicon" else name
    assert f"{name}: it is a Git LFS" in kev("enrol", "--lexicon=lexicon", model, "data/test", "out", status=255).err


def test_a_phone_may_start_with_a_hash(copy, kev):
    write("lexicon", (f"{word} {' '.join(phones)}" for word, phones in list(WORDS.items())[1:]))
    for out in ("plain", "renamed"):
        kev("enrol", "--num-threads=1", "--lexicon=lexicon", "exp/tri1", "data/test", out)
        edit("exp/tri1/phones.txt", "^#?a_", "#a_")
        edit("lexicon", " #?a", " #a")
    assert Path("plain/spkX/final.mdl").read_bytes() == Path("renamed/spkX/final.mdl").read_bytes()


@pytest.mark.parametrize(
    ("line", "said"),
    [
        *((line, "a line did not take effect") for line in ("beam = 11", "--beam=11", "retry-beam=40", "beam='11")),
        ("beam=11\r", "Windows line ends"),
        ("refine=True", "refine=True is not a truth value"),
    ],
)
def test_a_line_of_a_config_file_that_does_not_take_effect_is_named(recipe, line, said):
    write("my.conf", [line, "nj=1"])
    assert (
        said
        in sh("kev/align.sh --config my.conf data/test data/lang exp/tri1 exp/ali", ok=False).split("my.conf: ")[-1]
    )
    assert not Path("exp/ali").exists()


def test_a_config_file_may_be_any_shell_code(recipe):
    write("my.conf", ["BEAM=11", "export OWN=1", "[ -f absent ] && nj=9"])
    said = sh("kev/align.sh --config my.conf --nj 0 data/test data/lang exp/tri1 exp/ali", ok=False)
    assert said.count("ignoring") == 1 and "ignoring BEAM in my.conf" in said and "--nj=0: not allowed" in said
