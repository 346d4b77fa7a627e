"""The recipes' checks, against mocks, and the TIDIGITS recipe's own code. Whole runs need corpora; see RESULTS."""

import importlib.util
import io
import json
import os
import shutil
import subprocess
import sys
import wave
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import soundfile
from desphere import transcode_bytes

from kaldi_kev.kaldi.folders.data import DataFolder
from tests.support import ROOT

LOCAL = ROOT / "egs/tidigits/local"
DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
PROGRAMS = ("ali-to-post", "compute-mfcc-feats", "fsttablecompose", "gmm-est", "lattice-best-path", "fstcompile")


def python(folder, *command):
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "egs/common")}
    return subprocess.run([sys.executable, *command], cwd=folder, env=environment, capture_output=True, text=True)


def write(path, text=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def mock(path, body="exit 1"):
    write(path, f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


class Recipes:
    """A copy of egs/ beside mocks: a conda prefix, an unbuilt and a built checkout, and a git that only takes notes."""

    def __init__(self, home):
        self.home = home
        outputs = shutil.ignore_patterns("data", "downloads", "exp", "kaldi*", "kev", "lists*", "mfcc", "wav")
        shutil.copytree(ROOT / "egs", home / "egs", symlinks=True, ignore=outputs)
        for link in (*home.glob("egs/*/steps"), *home.glob("egs/*/utils")):
            link.unlink()
        for program in PROGRAMS:
            mock(home / "prefix/bin" / program)
            mock(home / "built" / ("tools/openfst/bin" if program == "fstcompile" else "src/gmmbin") / program)
        mock(home / "prefix/bin/python3")
        for root in ("unbuilt", "built"):
            mock(home / root / "egs/wsj/s5/steps/train_mono.sh")
            mock(home / root / "egs/wsj/s5/utils/parse_options.sh")
        mock(home / "tools/git", f'echo "$*" >{home}/git_called; exit 1')
        mock(home / "tools/perl")
        for tool in ("bash", "cat", "ln", "rm", "sed"):  # and so no Kaldi that this machine has
            (home / "tools" / tool).symlink_to(shutil.which(tool))
        for tool, command in (("python3", ""), ("kaldi-kev", "-m kaldi_kev")):
            mock(home / "venv" / tool, f'exec {sys.executable} {command} "$@"')

    def run(self, name, *options, root=None, path=None):
        folders = [self.home / folder for folder in ("venv", "tools", path) if folder]
        environment = {"PATH": os.pathsep.join(map(str, folders)), "PYTHONDONTWRITEBYTECODE": "1"}
        environment |= {"KALDI_ROOT": str(self.home / root)} if root else {}
        folder = self.home / "egs" / name
        return subprocess.run(["./run.sh", *options], cwd=folder, env=environment, capture_output=True, text=True)

    def files(self):
        return sorted(self.home.rglob("*"))


@pytest.fixture
def recipes(tmp_path):
    return Recipes(tmp_path)


@pytest.mark.parametrize("name", ["an4", "arabic_commands", "speechocean762", "tidigits"])
def test_help_needs_no_kaldi_and_a_run_without_its_scripts_touches_nothing(recipes, name):
    before, helped = recipes.files(), recipes.run(name, "--help")
    assert helped.returncode == 0 and "--corpus" in helped.stdout and "--nj 2" in helped.stdout
    done = recipes.run(name, "--corpus", recipes.home, root="prefix")
    assert done.returncode == 1 and "Kaldi's scripts are neither" in done.stderr and "git clone" in done.stderr
    assert recipes.files() == before


@pytest.mark.parametrize(
    ("options", "root", "complaint"),
    [
        ([], None, "Kaldi's programs are neither"),
        ([], "unbuilt", "Kaldi's programs are neither"),
        ([], "nowhere", "nowhere: not a folder"),
        (["--corpse", "x"], "built", "--corpse is not an option"),
        (["--corpus"], "built", "--corpus has no value"),
        (["--corpus", "nowhere"], "built", "--corpus nowhere: not a folder"),
        (["--nj=3"], "built", "write --nj 3"),
        (["--nj", "0"], "built", "--nj 0: not allowed"),
        (["--stage", "2"], "built", "start at --stage 0"),
        (["--eigenvoices", "1 17"], "built", "with 7 among them"),
        (["--config", "nowhere"], "built", "cannot read it"),
        (["corpus"], "built", "takes only options"),
    ],
)
def test_a_recipe_that_cannot_run_says_why_and_touches_nothing(recipes, options, root, complaint):
    before, done = recipes.files(), recipes.run("tidigits", *options, root=root)
    assert done.returncode == 1 and complaint in done.stderr
    assert recipes.files() == before


@pytest.mark.parametrize(
    ("root", "path", "earlier"),
    [
        ("built", None, None),
        ("unbuilt", "prefix/bin", None),
        ("unbuilt", "prefix/bin", "prefix"),  # dead links
        ("prefix", None, "unbuilt"),
        (None, "prefix/bin", "unbuilt"),
    ],
)
def test_programs_and_scripts_may_come_from_different_places(recipes, root, path, earlier):
    folder = recipes.home / "egs/an4"
    for name in ("steps", "utils") if earlier else ():
        (folder / name).symlink_to(recipes.home / earlier / "egs/wsj/s5" / name)
    write(recipes.home / "options", "url=overridden\nnj=3\n")
    recipes.run("an4", "--url", "a mirror", "--config", recipes.home / "options", root=root, path=path)
    assert "a mirror" in (recipes.home / "git_called").read_text()
    assert (folder / "steps/train_mono.sh").exists() and (folder / "utils/parse_options.sh").exists()


def test_a_folder_of_the_users_own_is_not_replaced(recipes):
    write(recipes.home / "egs/an4/utils/mine")
    before, done = recipes.files(), recipes.run("an4", root="built")
    assert "utils is not Kaldi's" in done.stderr and recipes.files() == before


def test_a_folder_with_neither_corpus_is_refused_and_nothing_is_downloaded(recipes):
    done = recipes.run("tidigits", "--corpus", recipes.home / "prefix", root="built")
    assert done.returncode == 1 and "LDC93S10 or of Arabic Speech Commands" in done.stderr
    assert not (recipes.home / "git_called").exists() and not (recipes.home / "egs/tidigits/data").exists()


@pytest.fixture
def sphere():
    spec = importlib.util.spec_from_file_location("sphere", ROOT / "tools/sphere.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.sphere


SAMPLES = np.append(np.random.default_rng(0).normal(0, 3000, 1000), [32767, -32768, 0]).astype(np.int16)


@pytest.mark.parametrize("compressed", [False, True])
def test_sphere_files_decode(sphere, compressed):
    with wave.open(io.BytesIO(transcode_bytes(sphere(SAMPLES, 20000, compressed)))) as audio:
        assert audio.getframerate() == 20000 and audio.readframes(9999) == SAMPLES.tobytes()


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg, a second shorten decoder, is not installed")
def test_ffmpeg_reads_our_shorten(sphere, tmp_path):
    (tmp_path / "a.sph").write_bytes(sphere(SAMPLES, 20000, True))
    assert (
        subprocess.check_output(["ffmpeg", "-v", "error", "-i", tmp_path / "a.sph", "-f", "s16le", "-"])
        == SAMPLES.tobytes()
    )


def test_the_corpus_layout_becomes_data_folders_and_folds(tmp_path):
    for command in ([ROOT / "tools/tidigits_standin.py", "corpus", "4", "10"], [LOCAL / "prepare.py", "corpus"]):
        python(tmp_path, *command).check_returncode()
    assert list(tmp_path.glob("corpus/TIDIGITS/TEST/GIRL/*/*.WAV")) and list(
        tmp_path.glob("corpus/tidigits/test/man/*/*.wav")
    )
    data = DataFolder(tmp_path / "data/test")
    assert {speaker.split("_")[0] for speaker in data.utt2spk.values()} == {"man", "woman", "boy", "girl"}
    for key, words in data.text.items():
        assert len(words) - 2 == len(key.split("-")[1]) - 1 and ("zero" in words) == ("z" in key.split("-")[1])
    scored = []
    for fold in range(1, 6):
        lists = {path.stem: set(path.read_text().split()) for path in Path(tmp_path, "lists", str(fold)).iterdir()}
        assert not lists["eval"] & (lists["adapt5"] | lists["adapt10"] | lists["adapt20"])
        scored += lists["eval"]
    assert sorted(scored) == sorted(list(data.text) * 4)


def test_the_corpus_is_read_as_flac_and_through_links_to_its_discs(tmp_path, sphere):
    for place in ("one/data/adults/train/man/aa", "two/TIDIGITS/TEST/GIRL/AB"):
        (folder := tmp_path / "discs" / place).mkdir(parents=True)
        for name in ("1a", "2b", "oa", "z3a", "4o5b"):
            soundfile.write(folder / f"{name}.flac", SAMPLES, 20000)
    (folder / "1A.WAV").write_bytes(sphere(SAMPLES, 20000, True))
    (tmp_path / "corpus").mkdir()
    for name, target in {"one": "discs/one", "two": "discs/two", "loop": "corpus"}.items():
        (tmp_path / "corpus" / name).symlink_to(tmp_path / target)
    done = python(tmp_path, LOCAL / "prepare.py", "corpus")
    assert not done.returncode and "skipping 1 second copies" in done.stderr
    written = list(tmp_path.glob("wav/*/*.wav"))
    assert len(written) == 10
    assert all(np.array_equal(soundfile.read(path, dtype="int16")[0], SAMPLES) for path in written)


def test_every_arabic_speaker_is_scored_by_models_that_never_heard_them(tmp_path):
    for word in (*DIGITS, "zoom in"):
        for number in range(300):
            write(tmp_path / f"corpus/dataset/{word}/{number // 10 + 1:08}_NO_{number % 10 + 1:02}.wav")
    python(tmp_path, LOCAL / "prepare.py", "corpus").check_returncode()
    data, scored = DataFolder(tmp_path / "data/all"), []
    assert len(data.text) == 3000 and {word for (word,) in data.text.values()} == set(DIGITS)
    for split in (tmp_path / "data/local/splits").read_text().split():
        train, test = (set((tmp_path / f"data/local/{part}{split}").read_text().split()) for part in ("train", "test"))
        assert (len(train), len(test), len(train | test)) == (24, 6, 30)
        for fold in (tmp_path / f"lists{split}").iterdir():
            lists = {path.stem: set(path.read_text().split()) for path in fold.iterdir()}
            assert {data.utt2spk[key] for keys in lists.values() for key in keys} == test
            assert [len(lists[f"adapt{size}"]) for size in (5, 10, 20)] == [30, 60, 120]
            assert lists["adapt5"] < lists["adapt10"] < lists["adapt20"] and not lists["adapt20"] & lists["eval"]
            scored += lists["eval"]
    assert sorted(scored) == sorted(list(data.text) * 4)


def made_up_run(folder, kernel_errors):
    """Two splits of two speakers, with 100 words each. SI makes 10 errors, and the systems with no kernel 6."""
    write(folder / "data/local/source", "Arabic Speech Commands\n")
    write(folder / "data/local/splits", "_1\n_2\n")
    for split in ("_1", "_2"):
        write(folder / f"data/train{split}/spk2utt", "a a-1\nb b-1\n")
        space = f"space=exp/kev{split}"
        others = ["map", "mllr", "basis_fmllr", f"gp:{space}/final.space"]
        kernels = [f"ekev:{space}/ekev7.space", f"kev:robust=true:exact:{space}/printed7.space"]
        for robust in ("false", "true"):
            others.append(f"ev:robust={robust}:{space}/ev7.space")
            kernels += [f"kev:robust={robust}:{exact}{space}/kev7.space" for exact in ("", "exact:")]
        errors = dict.fromkeys(others, (6, 6)) | dict.fromkeys(kernels, kernel_errors)
        systems = {label: {"speaker_errors": own} for label, own in errors.items()}
        results = {
            "speakers": [f"a{split}", f"b{split}"],
            "words": [100, 100],
            "unadapted": {"speaker_errors": [10, 10]},
            "conditions": [{"name": f"adapt{size}", "seconds": size / 2, "systems": systems} for size in (5, 10, 20)],
        }
        for fold in range(1, 6):
            write(folder / f"exp/kev{split}/fold{fold}/results.json", json.dumps(results))


@pytest.mark.parametrize(
    ("kernel_errors", "verdict", "outcome", "gain"),
    [
        ((3, 5), "wins:", "better", "+2.00 [+1.00, +3.00]"),
        ((2, 8), "does not win:", "within noise", "+1.00 [-2.00, +4.00]"),
        ((7, 7), "does not win:", "worse", "-1.00 [-1.00, -1.00]"),
    ],
)
def test_the_verdict_on_the_kernel_follows_from_the_errors(tmp_path, kernel_errors, verdict, outcome, gain):
    made_up_run(tmp_path, kernel_errors)
    text = python(tmp_path, LOCAL / "results.py").stdout
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert f"The kernel {verdict}" in text and f"- KEV, against EV: {outcome} with every amount." in lines
    assert f"KEV - EV {gain} {gain} {gain} +1.24 +1.40 +1.38" in lines
    assert "SI" + " 90.00 [90.00, 90.00]" * 3 + " 96.25" * 3 in lines
    assert "4 test speakers" in text and "2 reference speakers, not 163" in text


def test_both_figures_are_drawn(tmp_path):
    made_up_run(tmp_path, (3, 5))
    python(tmp_path, LOCAL / "figures.py").check_returncode()
    first, second = (set(ElementTree.parse(tmp_path / f"figure{n}.svg").getroot().itertext()) for n in (1, 2))
    assert {"SI", "KEV, 2.5 s", "robust KEV, 10.0 s"} <= first
    assert {"SI", "robust eKEV", "robust KEV", "robust EV", "MAP", "MLLR"} <= second
