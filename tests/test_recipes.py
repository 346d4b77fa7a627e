"""The recipes' checks, against mocks, and the TIDIGITS recipe's own code. Whole runs need corpora; see RESULTS."""

import gzip
import hashlib
import importlib.util
import io
import json
import os
import shutil
import subprocess
import sys
import wave
import zipfile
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


@pytest.mark.parametrize("name", [path.parent.name for path in sorted(ROOT.glob("egs/*/run.sh"))])
def test_help_needs_no_kaldi_and_a_run_without_its_scripts_touches_nothing(recipes, name):
    before, helped = recipes.files(), recipes.run(name, "--help")
    assert helped.returncode == 0 and "--corpus" in helped.stdout and "--nj 2" in helped.stdout
    if name == "tidigits":  # It needs none of them.
        return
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
        (["--folds", "6"], "built", "from 1 to 5"),
        (["--sweeps", "beta gamma"], "built", "--sweeps beta gamma: not allowed"),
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
    spec = importlib.util.spec_from_file_location("sphere", ROOT / "tools/dev/sphere.py")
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
    for command in ([ROOT / "tools/dev/tidigits_standin.py", "corpus", "4", "10"], [LOCAL / "prepare.py", "corpus"]):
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
        train, test = (set(DataFolder(tmp_path / f"data/{part}{split}").utt2spk.values()) for part in ("train", "test"))
        assert (len(train), len(test), len(train | test)) == (24, 6, 30)
        for fold in (tmp_path / f"lists{split}").iterdir():
            lists = {path.stem: set(path.read_text().split()) for path in fold.iterdir()}
            assert {data.utt2spk[key] for keys in lists.values() for key in keys} == test
            assert [len(lists[f"adapt{size}"]) for size in (5, 10, 20)] == [30, 60, 120]
            assert lists["adapt5"] < lists["adapt10"] < lists["adapt20"] and not lists["adapt20"] & lists["eval"]
            scored += lists["eval"]
    assert sorted(scored) == sorted(list(data.text) * 4)


@pytest.fixture(scope="module")
def spoken_digit():
    """The two files of Spoken Arabic Digit, with random frames. One word is a copy, and one is too short."""
    random, files = np.random.default_rng(0), {}
    for part, count in (("Train", 66), ("Test", 22)):
        words = ["\n".join([" ".join(map(str, random.integers(99, size=13)))] * 12) for _ in range(100 * count)]
        if part == "Test":
            words[1], words[2] = words[0], words[2].partition("\n")[0]
        files[f"{part}_Arabic_Digit.txt"] = "".join(f"            \n{word}\n" for word in words).encode()
    return files


def zipped(path, files):
    path.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(f"spoken/{name}", content)
    return path


@pytest.mark.parametrize("form", ["zip", "folder with the zip", "compressed, with CRLF"])
def test_spoken_arabic_digit_is_split_by_speaker_without_its_copies(tmp_path, spoken_digit, form):
    corpus = zipped(tmp_path / "corpus/a.zip", spoken_digit)
    if form.startswith("compressed"):
        corpus.unlink()
        for name, content in spoken_digit.items():
            (corpus.parent / f"{name}.gz").write_bytes(gzip.compress(content.replace(b"\n", b"\r\n"), 1))
    done = python(tmp_path, LOCAL / "prepare.py", corpus if form == "zip" else corpus.parent)
    assert "Left out 1 exact copies of other words, and 1 words" in done.stderr
    tested = []
    for split in range(1, 5):
        train, test = (DataFolder(tmp_path / f"data/{part}_{split}") for part in ("train", "test"))
        assert len(set(train.utt2spk.values())) == 66 and not set(train.utt2spk.values()) & set(test.utt2spk.values())
        tested += test.text
    assert len(set(tested)) == len(tested) == 8798
    assert {"s01m-zero-0", "s66f-nine-9", "s67m-zero-0"} <= set(tested) and "s67m-zero-1" not in tested


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda files: files.popitem(), "it has no Test_Arabic_Digit.txt"),
        (lambda files: files.update({name: text[:-9] for name, text in files.items()}), "does not have 13 numbers"),
        (lambda files: files.update({name: text + b"\n" + text for name, text in files.items()}), "not 6600"),
    ],
)
def test_a_damaged_spoken_arabic_digit_is_refused(tmp_path, spoken_digit, damage, complaint):
    damage(files := dict(spoken_digit))
    done = python(tmp_path, LOCAL / "prepare.py", zipped(tmp_path / "a.zip", files))
    assert done.returncode == 1 and complaint in done.stderr and not (tmp_path / "data").exists()


def test_a_download_is_kept_only_with_the_right_checksum(tmp_path):
    write(source := tmp_path / "mirror.zip", "content")
    target, right = tmp_path / "downloads/a.zip", hashlib.sha256(b"content").hexdigest()
    for url, checksum, complaint in ((source, "0", f"is {right}, not 0"), (tmp_path / "none", right, "cannot down")):
        done = python(tmp_path, LOCAL / "spoken_digit.py", url.as_uri(), checksum, target)
        assert done.returncode == 1 and complaint in done.stderr and not target.exists()
    python(tmp_path, LOCAL / "spoken_digit.py", source.as_uri(), right, target).check_returncode()
    assert target.read_text() == "content"


MADE_UP = """
import json, sys
from pathlib import Path
import kaldi_kev
sys.path.insert(0, sys.argv[1])
import figures, results, scores
from experiments import experiments
Space = type("Space", (), {"chosen": {}})
kaldi_kev.load_space = lambda path: Space
every = experiments([1, 7])
for split in ("_1", "_2"):
    systems = {
        one.label(split): {"speaker_errors": json.loads(sys.argv[2]) if "kev" in one.method else [6, 6]}
        for named in every.values() for one in named.values()
    }
    for folder, amounts in (("fold1", (5, 10, 20)), ("fold2", (5, 10, 20)), ("sweeps", (5, 20))):
        Path(f"exp/kev{split}/{folder}").mkdir(parents=True)
        Path(f"exp/kev{split}/{folder}/results.json").write_text(json.dumps({
            "speakers": [f"a{split}", f"b{split}"], "words": [100, 100], "unadapted": {"speaker_errors": [10, 10]},
            "conditions": [{"name": f"adapt{size}", "seconds": size / 2, "systems": systems} for size in amounts],
        }))
run = scores.Run("2", "2", "1 7", *results.SWEEPS)
results.main(run)
figures.main(run)
"""


@pytest.mark.parametrize(
    ("kernel_errors", "verdict", "change", "removed"),
    [
        ((3, 5), "wins:", "-2.00 [-3.00, -1.00]", "60 [50, 70]"),
        ((2, 8), "does not win:", "-1.00 [-4.00, +2.00]", "50 [20, 80]"),
    ],
)
def test_the_tables_and_figures_follow_from_the_errors(tmp_path, kernel_errors, verdict, change, removed):
    """Two splits of two speakers, with 100 words each. SI makes 10 errors, and the systems with no kernel 6."""
    write(tmp_path / "data/local/source", "Arabic Speech Commands\n")
    write(tmp_path / "data/local/splits", "_1\n_2\n")
    for split in ("_1", "_2"):
        write(tmp_path / f"data/train{split}/spk2utt", "a a-1\nb b-1\n")
    done = python(tmp_path, "-c", MADE_UP, LOCAL, json.dumps(kernel_errors))
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert done.stdout.count(f"settings the kernel {verdict}") == 2, done.stderr
    assert f"KEV - EV {change} {change} {change} -1.24 -1.40 -1.38" in lines
    assert f"robust eKEV {removed} {removed} {removed} 37 41 41" in lines
    assert f"kev, beta 0.02 - ev {change} {change}" in lines
    assert "SI" + " 10.00 [10.00, 10.00]" * 3 + " 3.75" * 3 in lines
    assert "4 test speakers" in done.stdout and "2 reference speakers, not 163" in done.stdout
    drawn = {path.stem: set(ElementTree.parse(path).getroot().itertext()) for path in tmp_path.glob("exp/*.svg")}
    assert drawn.keys() == {"figure1", "figure2", "beta", "references", "width"}
    assert {"SI", "robust eKEV", "MAP"} <= drawn["figure2"] and {"0.0005", "ekev, 20 digits"} <= drawn["beta"]
