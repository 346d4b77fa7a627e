"""Processor time and memory on a model of full size, beside Kaldi's steps and MFA, in one go.

    full_size.py [--mfa PROGRAM] [--rows align,beams,recordings,enrol,cold,tenfold,decode,space] WORK-DIR

Run it in a recipe folder that has kev/ and these, with Kaldi on PATH:

    english_mfa.zip, english_us_mfa.dict    an MFA model and its dictionary
    exp/mfa, exp/mfa/graph, data/lang       the same as a Kaldi system
    conf/mfcc.conf                          its features
    data/adapt10, data/eval, data/train     data folders with WAV files: to align, to decode, and for a space

PROGRAM runs MFA 2 or 3. Everything is one job with default options. Memory is that of the largest process.
Alignments are short, so the two sides take five turns, and each one's least CPU time counts.
"""

import argparse
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from enrol_speed import table, write_copies
from measuring import KEV, Cost, measure, mfa_options, quickest

MODEL, DICTIONARY, SYSTEM, DATA = "english_mfa.zip", "english_us_mfa.dict", "exp/mfa", Path("data/adapt10")
OPTIONS = [f"--lexicon={DICTIONARY}", "--num-threads=1"]


def show(work: str, ours: Cost, peer: str = "", theirs: Cost | None = None) -> None:
    cells = f"{theirs.cpu:.1f} | {theirs.megabytes:.0f} | {ours.cpu / theirs.cpu:.2f}" if theirs else " | | "
    print(f"| {work} | {ours.cpu:.1f} | {ours.megabytes:.0f} | {peer} | {cells} |", flush=True)


def write_recordings(folder: Path, count: int | None = None) -> Path:
    text, speakers = table(DATA / "text"), table(DATA / "utt2spk")
    for key, path in list(table(DATA / "wav.scp").items())[:count]:
        (folder / speakers[key]).mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, folder / speakers[key] / f"{key}.wav")
        (folder / speakers[key] / f"{key}.lab").write_text(text[key])
    return folder


def aligned(step: str, work: Path, *options: object, data: Path = DATA) -> Cost:
    return measure([step, "--nj", 1, *options, data, "data/lang", SYSTEM, work / "ali"])


def in_turns(work: Path, *sides: Callable[[Path], Cost]) -> list[Cost]:
    """Give each side's quickest run. Every run gets a new folder."""
    turns = []
    for _ in range(5):
        with tempfile.TemporaryDirectory(dir=work) as scratch:
            turns.append([side(Path(scratch, str(number))) for number, side in enumerate(sides)])
    return quickest(turns)


def align(work: Path, _: str, *options: object) -> None:
    ours, theirs = in_turns(
        work,
        lambda out: aligned("kev/align.sh", out, *options),
        lambda out: aligned("steps/align_fmllr.sh", out, *options, "--retry-beam", 40),
    )
    both = f", both at beam {options[1]}" if options else ""
    show(f"`kev/align.sh`{both}", ours, "`align_fmllr.sh`", theirs)


def beams(work: Path, mfa: str) -> None:
    for beam in (10, 30):
        align(work, mfa, "--beam", beam)


def recordings(work: Path, mfa: str) -> None:
    corpus = write_recordings(work / "recordings")

    def by_kaldi(out: Path) -> Cost:
        out.mkdir()
        write_copies(DATA, data := out / "data", 1)
        measure(["utils/fix_data_dir.sh", data])
        features = measure(["steps/make_mfcc.sh", "--nj", 1, data]) + measure(["steps/compute_cmvn_stats.sh", data])
        return features + aligned("steps/align_fmllr.sh", out, data=data)

    ours, theirs = in_turns(work, lambda out: measure([*KEV, "align", *OPTIONS, MODEL, corpus, out]), by_kaldi)
    show("`kaldi-kev align`", ours, "`make_mfcc.sh`, `align_fmllr.sh`", theirs)
    if mfa:
        command = [mfa, "align", *mfa_options(work), corpus, DICTIONARY, MODEL, work / "mfa"]
        measure(command)  # MFA's first run fills its caches.
        show("the same", ours, "`mfa align`", measure(command))


def enrol(work: Path, _: str) -> None:
    corpus = write_recordings(work / "recordings")
    show("`kaldi-kev enrol`", measure([*KEV, "enrol", *OPTIONS, MODEL, corpus, work / "models"]))


def cold(work: Path, _: str) -> None:
    corpus = write_recordings(work / "one", 1)
    show("One sentence to a TextGrid", measure([*KEV, "align", *OPTIONS, MODEL, corpus, work / "grid"]))


def tenfold(work: Path, _: str) -> None:
    write_copies(DATA, data := work / "tenfold", 10)
    show("`kaldi-kev align`, ten times the speech", measure([*KEV, "align", *OPTIONS, MODEL, data, work / "more"]))


def decode(_: Path, __: str) -> None:
    theirs, ours = (
        measure([step, "--nj", 1, "--skip-scoring", "true", f"{SYSTEM}/graph", "data/eval", f"{SYSTEM}/{name}"])
        for step, name in (("steps/decode_fmllr.sh", "fmllr"), ("kev/decode.sh", "decode"))
    )
    show("`kev/decode.sh`", ours, "`decode_fmllr.sh`", theirs)


def space(work: Path, _: str) -> None:
    show("`train-space`", measure([*KEV, "train-space", *OPTIONS, MODEL, "data/train", work / "space"]))


ROWS = {row.__name__: row for row in (align, beams, recordings, enrol, cold, tenfold, decode, space)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--mfa", default="")
    parser.add_argument("--rows", default=",".join(ROWS))
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True)
    print("| Ours | CPU, s | MB | Peer | CPU, s | MB | Ratio of CPU |\n|---|---|---|---|---|---|---|")
    for name in arguments.rows.split(","):
        ROWS[name](arguments.work, arguments.mfa)
