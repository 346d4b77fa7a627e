"""Each option of each command, taken from its parser, changes the result, is refused, or is reported as unused.

A new option fails here until it has a value to try. The methods' own are in tests/methods/test_method_options.py.
"""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from kaldi_kev.adapt import labelling
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.adapt.tuning import TUNED
from kaldi_kev.cli import parser
from kaldi_kev.cli.main import COMMANDS
from kaldi_kev.core.options import fields_of, flag
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.methods.base import Options
from tests.options import Seen, other_value, verdict
from tests.support import ALI, FEATS, MODEL, POST, RELEASED, SILENCE, SPACE, SPK2UTT, contents, write_table

# Options that no run here can show, and why.
ELSEWHERE = {
    "num_threads": "the result must not depend on it",
    "nj": "the result must not depend on it",
    "overwrite": "it decides whether there is a result; see test_nothing_lost.py",
    "evaluate beam": "the decoder always keeps more states than the graphs here have",
    "evaluate max_active": "the same",
    "forward-backward acoustic_scale": "it needs k2; see test_occupancies.py",
    "forward-backward min_post": "it needs k2; see test_occupancies.py",
    "from-lhotse mfcc_config": "lhotse is slow to load; see test_cuts.py",
}
RECORDINGS = "--num-threads=1 --mfcc-config=mfcc.conf --lang=data/lang exp/mono recordings"
CALLS = {
    "acc-stats": f"{MODEL} {FEATS} {POST} ark:out/stats",
    "adapt": f"{MODEL} {FEATS} {POST} ark:out/models",
    "train": f"--method=ev {MODEL} {FEATS} {POST} out/space",
    "copy-models": f"{MODEL} ark:expected/tri1.map_tau10.ark ark:out/models",
    "compute-likes": f"{MODEL} ../released/v1.kev.space ark:weights {FEATS} ark:out/likes",
    "train-edt": "--num-leaves=12 --num-gaussians=24 --num-eigenvoices=2 --min-count=5 --mles-iters=1 --num-iters=1 "
    f"--iters-per-split=2 --num-realignments=1 {SPK2UTT} {MODEL} {FEATS} {ALI} out/edt",
    "draw-space": f"{SPACE} out/space.svg",
    "evaluate": "--methods=map --output-dir=out/report exp/tri1 data/test scored first",
    "align": f"{RECORDINGS} out/grids",
    "enrol": f"{RECORDINGS} out/models",
    "export": "--mfcc-config=mfcc.conf exp/mono store/A.profile out/A",
    "train-space": f"--method=ev {RECORDINGS} out/space",
    "demo": "out/demo",
}
# The words to try, where the type does not say; and before a |, what both runs get. `old>new` replaces a word.
TRIALS = {
    "spk2utt": [SPK2UTT],
    "silence_phones": [SILENCE],
    "input": [f"--input=gpost {POST}>ark:formats/gpost.ark", "--input=ali"],
    "update_flags": ["--update-flags=mv", "--update-flags=x"],
    "acc-stats allow_empty": [f"--allow-empty {POST}>ark:/dev/null"],
    "adapt allow_empty": [f"--allow-empty {POST}>ark:/dev/null"],
    "train allow_empty": ["--allow-empty"],
    "method": ["--method=rsw"],
    "baseline": ["--baseline=map"],
    "adapt method": ["--method=map", "--method=ev", f"--space={SPACE} | --method=ev-map"],
    "adapt silence_phones": [SILENCE, f"--method=map | {SILENCE}"],
    "adapt space": [f"--space={SPACE}"],
    "write_weights": ["--write-weights=ark:out/w", f"--space={SPACE} | --write-weights=ark:out/w"],
    "output": ["--output=mdl ark:out/models>out/models"],
    "binary": ["--binary=false", "--output=mdl ark:out/models>out/models | --binary=false"],
    "copy-models spk2utt": ["--spk2utt=ark:data/train/spk2utt"],
    "utt2spk": ["--utt2spk=ark:data/test/utt2spk"],
    "objective": ["--utt2spk=ark:data/test/utt2spk | --objective=printed"],
    "train-edt spk2utt": ["--spk2utt=ark:pairs"],
    "phone_sets": ["--phone-sets=sets"],
    "extra_questions": ["--num-leaves=40 | --extra-questions=questions"],
    "num_leaves": ["--num-leaves=20"],
    "num_gaussians": ["--num-gaussians=30"],
    "train-edt num_eigenvoices": ["--spk2utt=ark:pairs | --num-eigenvoices=1"],
    "min_count": ["--num-leaves=40 | --min-count=40"],
    "regrow": ["--num-leaves=40 | --regrow=false"],
    "num_realignments": ["--num-realignments=0"],
    "colour_by": ["--colour-by=data/train/spk2utt"],
    "color_by": ["--color-by=data/train/spk2utt"],
    "methods": ["--methods=mllr"],
    "eigenvoices": ["--eigenvoices=1", "--methods=ev --train-data=data/train | --eigenvoices=1"],
    "train_data": ["--train-data=data/train", "--methods=ev --train-data=data/train | --train-data=data/test"],
    "ali_dir": ["--ali-dir=none", "--methods=ev --train-data=data/train | --ali-dir=none"],
    "evaluate space": [f"--space={SPACE}", "--methods=gp | --space=../released/v1.gp.space"],
    "evaluate graph": ["--graph=exp/tri3/graph"],
    "enrol graph": ["--graph=exp/mono/graph", "recordings>untold | --graph=exp/mono/graph"],
    "evaluate lang": ["--lang=data/test", f"--ali={ALI} | --lang=data/lang"],
    "ali": ["--ali=ark:/dev/null", f"--unsupervised first> | --ali={ALI}"],
    "evaluate input": ["--input=post", f"--ali={ALI} | --input=post"],
    "transforms": ["--transforms=."],
    "num_passes": ["--num-passes=1", "--unsupervised | --num-passes=1"],
    "acoustic_scales": ["--acoustic-scales=0.05"],
    "ignore_words": ["--ignore-words=ab"],
    "output_dir": ["--output-dir=out/other"],
    "title": ["--title=Mine", "--output-dir= | --title=Mine"],
    "acoustic_scale": ["--acoustic-scale=0.001"],
    "speaker": ["--speaker=file", "--speaker=tier"],
    "tiers": ["--tiers=words"],
    "channel": ["--channel=1", "recordings>stereo | --channel=1", "recordings>stereo | --channel=tiers"],
    "notes": ["--notes=none"],
    "lang": ["--lang=data/test"],
    "lexicon": ["--lang= --lexicon=lexicon | --lexicon=reversed"],
    "dialect": ["--dialect=us"],
    "mfcc_config": ["--mfcc-config=other.conf"],
    "space": ["--space=gp.space"],
    "enrol output": ["--output=zip"],
    "transform": ["--transform", "--space=ev.space | --transform"],
    "write_textgrids": ["--write-textgrids=out/grids"],
    "write_ctm": ["--write-ctm=out/words.ctm"],
    "cohort": ["--cohort=false", "--space=gp.space | --cohort=false"],
    "demo method": ["--method=map"],
}


def fields(kev, monkeypatch, command):
    """The command's options, by name, but for the standard ones and the methods'."""
    kinds = []
    with monkeypatch.context() as patch:
        patch.setattr(parser, "describe", lambda kind: kinds.append(kind) or "")
        kev(command, "--help")
    own = (kind for kind in kinds if kind is not parser.Standard and not issubclass(kind, Options))
    return {name: field for kind in own for name, field in fields_of(kind).items()}


def command_line(call, changes):
    words = call.split()
    for old, _, new in (change.partition(">") for change in changes.split() if ">" in change):
        words = [new if word == old else word for word in words]
    words += [change for change in changes.split() if ">" not in change]
    return sorted(filter(None, words), key=lambda word: not word.startswith("--"))


@pytest.fixture
def inputs(copy, kev, monkeypatch):
    Path("../released").symlink_to(RELEASED)
    random = np.random.default_rng(0)
    for (folder, channels), name, take in itertools.product((("recordings", 1), ("stereo", 2)), "ABC", "12"):
        Path(folder, name).mkdir(parents=True, exist_ok=True)
        noise = random.normal(size=(12000, channels)) * np.repeat(random.uniform(0.01, 0.2, 12), 1000)[:, None]
        soundfile.write(f"{folder}/{name}/{name}{take}.wav", noise, 16000)
        Path(folder, name, f"{name}{take}.lab").write_text("ab [ba] cab")
    files = {
        "mfcc.conf": "--num-ceps=4",
        "other.conf": "--num-ceps=4 --low-freq=300",
        "lexicon": "ab a b\ncab c a b\n",
        "reversed": "ab b a\ncab b a c\n",
        "scored": "spkX-2 spkX-3 spkY-2 spkY-3",
        "first": "spkX-0 spkY-0",
        "pairs": "".join(f"{who}{n} spk{who}-{n} spk{who}-{n + 1}\n" for who in "XY" for n in (0, 2)),
        "sets": "1 2 3 4 5\n6 7 8 9 10 11 12 13\n14 15 16 17\n",
        "questions": "".join(f"{a} {b}\n" for a, b in itertools.combinations(range(1, 18), 2)),
    }
    for name, text in files.items():
        Path(name).write_text(text)
    write_table("ark:same.first.trans", Writer.matrix, dict.fromkeys(("spkX", "spkY"), np.eye(8, 9)))
    kev(
        "adapt", "--space=../released/v1.kev.space", "--write-weights=ark:weights", SPK2UTT, MODEL, FEATS, POST, "ark:m"
    )
    monkeypatch.setitem(vars(TUNED), "least_cohort_gain", -1)
    # Noise is too short to be judged, so the first utterance of each chunk is called suspect.
    monkeypatch.setattr(labelling, "judge", lambda fits, _: [Fit(1.0, "noise", not n) for n in range(len(fits))])


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.usefixtures("inputs")
@pytest.mark.slow
def test_every_option_of_a_command(kev, monkeypatch, command):
    runs, rounds, learn = {}, [], AdaptingSpeaker.learn
    # Another round need not change the few words that evaluate scores here, so the rounds count as a result.
    monkeypatch.setattr(AdaptingSpeaker, "learn", lambda *given: rounds.append(given[0].round) or learn(*given))

    def run(changes):
        if (words := tuple(command_line(CALLS[command], changes))) not in runs:
            shutil.rmtree("out", ignore_errors=True)
            Path("out").mkdir()
            rounds.clear()
            outcome = kev(command, *words, status=(0, 1, 255))
            made = {path: data for path, data in contents("out").items() if not path.name.startswith(".")}
            runs[words] = Seen(None if outcome.status else (made, outcome.out, len(rounds)), outcome.err)
        return runs[words]

    if command == "export":
        kev("enrol", "--output=profile", *RECORDINGS.split(), "store")
    if command == "enrol":
        shutil.copytree("recordings", "untold", ignore=shutil.ignore_patterns("*1.lab"))
    if command in ("align", "enrol", "export"):
        for method in ("gp", "ev"):
            kev("train-space", f"--method={method}", *RECORDINGS.split(), f"{method}.space")
    if command == "demo":  # It takes a minute, so only its order for a corpus is looked at.
        monkeypatch.setattr("kaldi_kev.evaluation.demo.corpus.write_corpus", stop_at_the_corpus)
    for name, field in fields(kev, monkeypatch, command).items():
        if name in ELSEWHERE or f"{command} {name}" in ELSEWHERE:
            continue
        trials = TRIALS.get(f"{command} {name}") or TRIALS.get(name)
        assert trials or other_value(field) is not None, f"give {flag(name)} a value to try, in TRIALS"
        for trial in trials or [f"{flag(name)}={other_value(field)}"]:
            both, _, own = trial.rpartition("|")
            verdict(name, run(both), run(f"{both} {own}"))


@pytest.mark.usefixtures("inputs")
def test_align_takes_the_space_of_any_method(kev):
    kev("train-space", "--method=ev", *RECORDINGS.split(), "ev.space")
    assert "Ignoring" not in kev("align", "--space=ev.space", *CALLS["align"].split()).err


def stop_at_the_corpus(folder, *sizes):
    (folder / "sizes").write_text(str(sizes))
    raise parser.HelpWantedError


@pytest.mark.usefixtures("inputs")
def test_options_that_statistics_make_void(kev):
    kev("acc-stats", MODEL, FEATS, POST, "ark:stats")
    said = kev("adapt", "--input=stats", "--num-iters=2", MODEL, "ark:stats", "ark:models").err
    assert "Ignoring --num-iters: " in said
    said = kev("acc-stats", "--input=stats", "--update-flags=mv", MODEL, "ark:stats", "ark:sums").err
    assert "Ignoring --update-flags: " in said
    for allowed, status in (("false", 1), ("true", 0)):
        kev("acc-stats", "--input=stats", f"--allow-empty={allowed}", MODEL, "ark:/dev/null", "ark:no", status=status)


@pytest.mark.usefixtures("inputs")
def test_options_inside_a_system_of_evaluate(kev):
    systems = f"--methods=map:space={SPACE},krr:degree=3,gp:fit-steps=3"
    said = kev("evaluate", systems, "exp/tri1", "data/test", "scored", "first").err
    assert all(f"Ignoring {what}" in said for what in ("the space in map", "--degree in krr", "--fit-steps in gp"))
