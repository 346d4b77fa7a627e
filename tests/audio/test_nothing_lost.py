"""The one rule for outputs, in `align` and `enrol`."""

import csv
import os
import random
import shutil
import subprocess
from pathlib import Path

import pytest

import kaldi_kev
from kaldi_kev.adapt.labelling import Labeller
from kaldi_kev.audio.corpus.prepared import PreparedCorpus
from kaldi_kev.core import record
from kaldi_kev.core.outputs import claim
from kaldi_kev.kaldi.tables import read_pairs
from tests.support import PROGRAM, contents, edit, visible

OVERWRITE = "--overwrite=true"


@pytest.fixture
def align(kev, corpus):
    def run(*options, source="corpus", out="out", status=0):
        return kev("align", "--lexicon=exp/lexicon.txt", "--num-threads=1", *options, "exp", source, out, status=status)

    return run


def rows(folder="out"):
    return list(csv.DictReader(Path(folder, "utterances.csv").read_text().splitlines()))


def only(speaker):
    """A corpus of one speaker."""
    shutil.copytree(f"corpus/{speaker}", f"{speaker}/{speaker}", dirs_exist_ok=True)
    return speaker


def test_enrol_leaves_the_recordings_that_lie_in_its_output(enrol):
    Path("top").mkdir()
    before = contents(Path("corpus").rename("top/children"))
    enrol(OVERWRITE, "--speaker=folder", source="top", out="top/children")
    Path("data").mkdir()
    for name, line in {"wav.scp": "u top/children/ann/take0.wav", "text": "u one", "utt2spk": "u ann"}.items():
        Path("data", name).write_text(line)
    enrol(OVERWRITE, "--keep-suspects", source="data", out="top/children")
    assert before.items() <= contents("top").items()


def test_enrol_replaces_its_own_files_and_leaves_the_others(align, enrol):
    align()
    Path("out/ann/decode").mkdir()
    Path("out/ann/decode/wer_10").write_text("12.5")
    theirs = {name: content for name, content in visible("out").items() if "/" in name}
    enrol(OVERWRITE, "--transform")
    assert "Set aside" not in enrol(OVERWRITE).err
    assert theirs.items() <= visible("out").items() and not Path("out/ann/final.mat").exists()


def test_the_index_lists_every_speaker_who_is_there(enrol):
    enrol(source=only("ann"))
    assert "earlier run, and stay as they were: 1 (ann)" in enrol(OVERWRITE, source=only("bob")).err
    assert read_pairs("out/spk2mdl") == {name: f"out/{name}/final.mdl" for name in ("ann", "bob")}
    shutil.rmtree("out/ann")
    enrol(OVERWRITE, source=only("cy"))
    assert list(read_pairs("out/spk2mdl")) == ["bob", "cy"]


def test_a_textgrid_that_was_corrected_where_it_lies_stays(align):
    align()
    edit(grid := Path("out/ann/take0.TextGrid"), 'name = "phones"', 'name = "mine"')
    for _ in range(2):
        assert f"are kept (remove one to have it aligned again): 1 ({grid})" in align(OVERWRITE).err
        assert "mine" in grid.read_text() and "is kept" in rows()[0]["reason"]
    grid.unlink()
    align(OVERWRITE)
    assert "phones" in grid.read_text() and not rows()[0]["reason"]


def test_the_output_of_an_earlier_release_is_set_aside(align, enrol):
    align(out="grids")
    enrol("--transform")
    for folder in ("grids", "out"):
        Path(folder, record.FILE).unlink()
    edit("grids/bob/take1.TextGrid", "phones", "mine")
    old = visible("out")
    assert "grids/.set-aside/1/bob/take1.TextGrid" in align(OVERWRITE, source=only("bob"), out="grids").err
    assert "mine" in Path("grids/.set-aside/1/bob/take1.TextGrid").read_text() and len(rows("grids")) == 9
    enrol(OVERWRITE)
    assert not Path("out/ann/final.mat").exists()
    assert all(Path("out/.set-aside/1", name).read_bytes() == old[name] for name in ("ann/final.mdl", "cy/final.mat"))


def test_the_table_lists_the_textgrids_that_are_there(align):
    align()
    Path("out/cy/take2.TextGrid").unlink()
    Path("out/utterances.csv").write_text("as;a;spreadsheet;saved;it")
    Path(only("ann"), "ann/take0.lab").write_text("one " * 200)
    assert "earlier run, whose recordings are not in this one" in align(OVERWRITE, source="ann").err
    listed = {row["file"].replace(".wav", ".TextGrid") for row in rows() if row["score"]}
    assert listed == {name for name in visible("out") if name.endswith("TextGrid")} and len(listed) == 7
    assert [row["reason"] for row in rows() if row["speaker"] == "cy"] == ["from an earlier run"] * 2


@pytest.mark.parametrize("command", ["align", "enrol"])
def test_a_second_run_into_one_folder_is_refused(corpus, command):
    with claim("out"):
        words = [*PROGRAM, command, "--lexicon=exp/lexicon.txt", OVERWRITE, "exp", "corpus", "out"]
        run = subprocess.run(words, capture_output=True, text=True)
    assert run.returncode == 255 and "out: another run is writing there" in run.stderr and not Path("out").exists()


def test_what_cannot_be_written_is_refused_before_the_work(align, enrol, monkeypatch):
    monkeypatch.setattr(PreparedCorpus, "__init__", lambda *_: pytest.fail("the work began"))
    Path("file").touch()
    Path("out").mkdir()
    Path("out/bob").touch()
    assert "file/grids: cannot be written" in align(out="file/grids", status=255).err
    assert "file/grids: cannot be written" in enrol("--write-textgrids=file/grids", out="new", status=255).err
    for run in (align, enrol):
        assert "out/bob: it is not a folder" in run(OVERWRITE, status=255).err
    assert os.listdir("out") == ["bob"] and not Path("new").exists()


@pytest.fixture
def adapted(monkeypatch):
    """The speakers who were worked on. A run is interrupted when it comes to one who is in `stop_at`."""

    class Watched:
        names, stop_at = [], set()

    def watch(labeller, speaker, *more, adapt=Labeller.adapt):
        if speaker.name in Watched.stop_at:
            raise KeyboardInterrupt
        Watched.names.append(speaker.name)
        return adapt(labeller, speaker, *more)

    monkeypatch.setattr(Labeller, "adapt", watch)
    return Watched


@pytest.mark.parametrize("change", ["nothing", "text", "lexicon", "option"])
@pytest.mark.parametrize("command", ["align", "enrol"])
@pytest.mark.slow
def test_an_interrupted_run_keeps_its_speakers_and_goes_on(align, enrol, adapted, command, change):
    run, options = (align, []) if command == "align" else (enrol, ["--write-textgrids=out"])
    adapted.stop_at = {"cy"}
    run(*options, status=255)
    assert {row["speaker"] for row in rows()} == {"ann", "bob"} == {path.parent.name for path in Path().glob("out/*/*")}
    assert command == "align" or list(read_pairs("out/spk2mdl")) == ["ann", "bob"]
    if change == "text":
        edit("corpus/bob/take0.lab", r"^\w+", "oh oh")
    elif change == "lexicon":
        edit("exp/lexicon.txt", r"\Z", "nought zero\n")
    options += ["--keep-suspects"] * (change == "option")
    adapted.stop_at, adapted.names = set(), []
    run(*options)
    assert adapted.names == {"nothing": ["cy"], "text": ["bob", "cy"]}.get(change, ["ann", "bob", "cy"])
    run(*options, status=255)
    resumed = visible("out")
    shutil.rmtree("out")
    run(*options)
    assert resumed == visible("out")


@pytest.mark.parametrize("flag", ["--add=true", OVERWRITE])
def test_an_interrupted_run_gives_the_next_no_leave_to_replace_a_store(enrol, adapted, flag):
    shutil.copytree("corpus", "monday", ignore=shutil.ignore_patterns("take[12].*"))
    enrol("--output=profile", source="monday")
    adapted.stop_at = {"cy"}
    enrol("--output=profile", flag, status=255)
    adapted.stop_at, before = set(), visible("out")
    assert "it exists, and is not empty" in enrol("--output=profile", status=255).err
    assert visible("out") == before
    assert "Keeping 2 speakers" in enrol("--output=profile", flag).err


@pytest.mark.parametrize("seed", range(4))
def test_every_byte_that_the_user_wrote_can_still_be_found(align, enrol, monkeypatch, seed):
    """After any sequence of runs, edits and interruptions. A run may stop at any change that it makes to the disk."""
    generator, written, fuse = random.Random(seed), {}, [0]
    sources, system = [only(name) for name in ("ann", "bob")], kaldi_kev.load_system("exp", lexicon="exp/lexicon.txt")

    def failing(function):
        def wrapper(*arguments, **more):
            fuse[0] -= 1
            if not fuse[0]:
                raise KeyboardInterrupt
            return function(*arguments, **more)

        return wrapper

    for name in ("rename", "replace", "unlink"):
        monkeypatch.setattr(os, name, failing(getattr(os, name)))

    def run():
        fuse[0], more = (
            generator.choice([0, generator.randrange(1, 50)]),
            generator.choice([[], [OVERWRITE]] * 2 + [[OVERWRITE]]),
        )
        command, *options = generator.choice([[align], [enrol], [enrol, "--transform", "--write-textgrids=out"]])
        command(*options, *more, source=generator.choice(sources), status=(0, 255))
        fuse[0] = 0

    def write():
        usual = ["ann/final.mat", "bob/take1.TextGrid", "ann/notes", "spk2mdl", "utterances.csv", "bob/final.mdl"]
        path = Path("out", generator.choice(sorted(visible("out")) + usual))
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            file.write(mark := generator.randbytes(12))
        written[mark] = path

    def save():
        system.speaker().save("out/ann", overwrite=True)

    def forget():
        Path("out", record.FILE).unlink(missing_ok=True)

    for _ in range(30):
        generator.choices([run, write, save, forget], [10, 10, 1, 1])[0]()
        everything = b"".join(contents("out").values())
        assert not [path for mark, path in written.items() if mark not in everything]
    assert written and Path("out", record.SET_ASIDE).exists()
