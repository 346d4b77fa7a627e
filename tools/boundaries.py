"""Word and phone boundaries on TIMIT: kev/align.sh and kaldi-kev enrol beside steps/align_fmllr.sh.

    boundaries.py TIMIT-DIR EXP-DIR MFCC-CONFIG WORK-DIR [BEAM RETRY-BEAM]

Run it in a recipe folder that has kev/, with Kaldi on PATH. TIMIT-DIR is the whole corpus, NLTK's sample, or what
timit_standin.py wrote. EXP-DIR is an English system with the CMU dictionary's 39 phones, without stress, and SIL.
Kaldi aligns at beams 200 and 400, and we at our defaults, unless beams are given for both.
"""

import resource
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import soundfile
import timit

from kaldi_kev.core.account import Account
from kaldi_kev.embedded.mfcc import FrontEnd, MfccOptions
from kaldi_kev.evaluation.scores import rate_with_interval
from kaldi_kev.experiment.lang import read_phones
from kaldi_kev.interop import textgrid
from kaldi_kev.interop.plaintext import read_text
from kaldi_kev.kaldi.texts import write_pairs, write_speakers

Found = dict[str, dict[str, list[timit.Span]]]  # by tier and sentence


def run(*words: object) -> float:
    """Returns the processor seconds."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def prepare(
    dictionary: dict[str, str], sentences: Sequence[timit.Sentence], exp: Path, config: str, work: Path
) -> None:
    for name in ("dict", "data", "wav"):
        shutil.rmtree(work / name, ignore_errors=True)
        (work / name).mkdir(parents=True)
    names = read_phones(exp / "phones.txt").values()
    spoken = sorted({name.partition("_")[0] for name in names} - {"SIL"})
    lists = {"nonsilence_phones": spoken, "silence_phones": ["SIL"], "optional_silence": ["SIL"], "extra_questions": []}
    for name, lines in lists.items():
        (work / f"dict/{name}.txt").write_text("".join(f"{line}\n" for line in lines))
    write_pairs(work / "dict/lexicon.txt", {"<sil>": "SIL", **dictionary})
    options = ["--phone-symbol-table", exp / "phones.txt", "--position-dependent-phones", str("SIL_B" in names).lower()]
    run("utils/prepare_lang.sh", *options, work / "dict", "<sil>", work / "tmp", work / "lang")
    for one in sentences:  # The corpus itself has SPHERE files.
        soundfile.write(work / f"wav/{one.key}.wav", *soundfile.read(one.audio, dtype="int16"))
    write_pairs(work / "data/wav.scp", {one.key: str(work / f"wav/{one.key}.wav") for one in sentences})
    write_pairs(work / "data/text", {one.key: " ".join(word for _, _, word in one.words) for one in sentences})
    write_speakers(work / "data", {one.key: one.speaker for one in sentences})
    run("steps/make_mfcc.sh", "--nj", 1, "--mfcc-config", config, work / "data")
    run("steps/compute_cmvn_stats.sh", work / "data")


def _phones(folder: Path, front_end: FrontEnd) -> Iterator[tuple[str, list[timit.Span]]]:
    names, source = read_phones(folder / "phones.txt"), f"ark:gunzip -c {folder}/ali.*.gz |"
    command = ["ali-to-phones", "--write-lengths", str(folder / "final.mdl"), source, "ark,t:-"]
    for line in subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines():
        (key, rest), frame, spans = line.split(None, 1), 0, []
        for phone, length in (map(int, pair.split()) for pair in rest.split(";")):
            spans.append((front_end.time(frame), front_end.time(frame := frame + length), names[phone]))
        yield key, [(start, end, name.partition("_")[0]) for start, end, name in spans if not name.startswith("SIL")]


def from_alignments(
    folder: Path, front_end: FrontEnd, dictionary: dict[str, str], sentences: Sequence[timit.Sentence]
) -> Found:
    """Each word has one pronunciation, so counting phones finds the words."""
    found: Found = {"phones": dict(_phones(folder, front_end)), "words": {}}
    for one in (one for one in sentences if one.key in found["phones"]):
        phones, found["words"][one.key] = iter(found["phones"][one.key]), []
        for _, _, word in one.words:
            own = [next(phones) for _ in dictionary[word].split()]
            found["words"][one.key].append((own[0][0], own[-1][1], word))
    return found


def from_textgrids(folder: Path) -> Found:
    found: Found = {"words": {}, "phones": {}}
    for path in folder.glob("*.TextGrid"):
        for tier in textgrid.parse(read_text(path, Account()), path):
            found[tier.name][path.stem] = list(tier.intervals)
    return found


def main(corpus: str, exp: str, config: str, folder: str, beam: str = "", retry: str = "") -> None:
    work, (dictionary, sentences) = Path(folder), timit.read(Path(corpus))
    prepare(dictionary, sentences, Path(exp), config, work)
    given = ["--beam", beam, "--retry-beam", retry] * bool(beam)
    steps = {
        "align_fmllr.sh": ["steps/align_fmllr.sh", *(given or ["--beam", "200", "--retry-beam", "400"])],
        "kev/align.sh --refine false": ["kev/align.sh", "--refine", "false", *given],
        "kev/align.sh": ["kev/align.sh", *given],
    }
    results, front_end = {}, FrontEnd(MfccOptions.read(config))
    for number, (name, command) in enumerate(steps.items()):
        seconds = run(*command, "--nj", 1, work / "data", work / "lang", exp, out := work / f"ali{number}")
        results[name] = seconds, from_alignments(out, front_end, dictionary, sentences)
    options = [f"--lang={work}/lang", f"--mfcc-config={config}", f"--write-textgrids={work}/grids", "--overwrite"]
    results["enrol, from audio"] = (
        run("kev/kaldi-kev", "enrol", *options, exp, work / "data", work / "models"),
        from_textgrids(work / "grids"),
    )

    print(f"{len(sentences)} sentences of {len({one.speaker for one in sentences})} speakers", end="")
    print(", SYNTHETIC" * Path(corpus, "SYNTHETIC").exists() + "; differences from the first row, with 95% intervals\n")
    print("| | Aligned | Words, 20 ms | Words, 50 ms | Phones, 20 ms | CPU, s |\n|---|---|---|---|---|---|")
    first = results["align_fmllr.sh"][1]
    for name, (seconds, found) in results.items():
        cells = []
        for tier, within in (("words", 0.02), ("words", 0.05), ("phones", 0.02)):
            (own, counts), (theirs, _) = (timit.hits(sentences, one[tier], tier, within) for one in (found, first))
            change, (low, high) = rate_with_interval(own - theirs, counts)
            cells.append(
                f"{100 * own.sum() / counts.sum():.1f}"
                + f" ({change:+.1f} [{low:+.1f}, {high:+.1f}])" * (found is not first)
            )
        print(f"| `{name}` | {len(found['words'])} | {' | '.join(cells)} | {seconds:.1f} |")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (5, 7) else sys.exit(__doc__)
