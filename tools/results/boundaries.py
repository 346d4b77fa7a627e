"""Word and phone boundaries on TIMIT: kev/align.sh and our models beside steps/align_fmllr.sh.

    trial.py boundaries TIMIT-DIR EXP-DIR MFCC-CONFIG WORK-DIR [BEAM RETRY-BEAM]

Run it in a recipe folder that has kev/, with Kaldi on PATH. TIMIT-DIR is the whole corpus, or NLTK's sample.
EXP-DIR is an English system with the CMU dictionary's 39 phones, without stress, and SIL.
Kaldi aligns at beams 200 and 400, and we at our defaults, unless beams are given for both.
"""

import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import soundfile

from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.mfcc_options import MfccOptions
from kaldi_kev.kaldi.tables import write_pairs, write_speakers
from tools.benchmarks.measuring import KEV, measure
from tools.results import timit
from tools.results.timit import Found
from tools.results.timit_ipa import read_textgrids


def prepare(
    dictionary: dict[str, str], sentences: Sequence[timit.Sentence], exp: Path, config: str, work: Path
) -> None:
    for name in ("dict", "data", "wav"):
        shutil.rmtree(work / name, ignore_errors=True)
        (work / name).mkdir(parents=True)
    names = (ExperimentFolder(exp).phones or {}).values()
    spoken = sorted({name.partition("_")[0] for name in names} - {"SIL"})
    lists = {"nonsilence_phones": spoken, "silence_phones": ["SIL"], "optional_silence": ["SIL"], "extra_questions": []}
    for name, lines in lists.items():
        (work / f"dict/{name}.txt").write_text("".join(f"{line}\n" for line in lines))
    write_pairs(work / "dict/lexicon.txt", {"<sil>": "SIL", **dictionary})
    options = ["--phone-symbol-table", exp / "phones.txt", "--position-dependent-phones", str("SIL_B" in names).lower()]
    measure(["utils/prepare_lang.sh", *options, work / "dict", "<sil>", work / "tmp", work / "lang"])
    for one in sentences:  # The corpus itself has SPHERE files.
        soundfile.write(work / f"wav/{one.key}.wav", *soundfile.read(one.audio, dtype="int16"))
    write_pairs(work / "data/wav.scp", {one.key: str(work / f"wav/{one.key}.wav") for one in sentences})
    write_pairs(work / "data/text", {one.key: " ".join(word for _, _, word in one.words) for one in sentences})
    write_speakers(work / "data", {one.key: one.speaker for one in sentences})
    measure(["steps/make_mfcc.sh", "--nj", 1, "--mfcc-config", config, work / "data"])
    measure(["steps/compute_cmvn_stats.sh", work / "data"])


def _phones(folder: Path, front_end: FrontEnd) -> Iterator[tuple[str, list[timit.Span]]]:
    names, source = ExperimentFolder(folder).phones or {}, f"ark:gunzip -c {folder}/ali.*.gz |"
    command = ["ali-to-phones", "--write-lengths", str(folder / "final.mdl"), source, "ark,t:-"]
    for line in subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines():
        (key, rest), frame, spans = line.split(None, 1), 0, []
        for phone, length in (map(int, pair.split()) for pair in rest.split(";")):
            spans.append((front_end.time(frame), front_end.time(frame := frame + length), names[phone]))
        yield key, [(start, end, name.partition("_")[0]) for start, end, name in spans if not name.startswith("SIL")]


def from_alignments(
    folders: Sequence[Path], front_end: FrontEnd, dictionary: dict[str, str], sentences: Sequence[timit.Sentence]
) -> Found:
    """Each word has one pronunciation, so counting phones finds the words."""
    found: Found = {"phones": dict(pair for folder in folders for pair in _phones(folder, front_end)), "words": {}}
    for one in (one for one in sentences if one.key in found["phones"]):
        phones, found["words"][one.key] = iter(found["phones"][one.key]), []
        for _, _, word in one.words:
            own = [next(phones) for _ in dictionary[word].split()]
            found["words"][one.key].append((own[0][0], own[-1][1], word))
    return found


def main(corpus: str, exp: str, config: str, folder: str, beam: str = "", retry: str = "") -> None:
    work, (dictionary, sentences) = Path(folder), timit.read(Path(corpus))
    prepare(dictionary, sentences, Path(exp), config, work)
    data, lang, front_end = work / "data", work / "lang", FrontEnd(MfccOptions.read(config))
    given = ["--beam", beam, "--retry-beam", retry] if beam else []
    kaldi = ["steps/align_fmllr.sh", *(given or ["--beam", "200", "--retry-beam", "400"])]
    steps = {
        "`align_fmllr.sh`": kaldi,
        "`kev/align.sh --refine false`": ["kev/align.sh", "--refine", "false", *given],
        "`kev/align.sh`": ["kev/align.sh", *given],
    }
    table = timit.Table(sentences)
    for number, (name, command) in enumerate(steps.items()):
        cost = measure([*command, "--nj", 1, data, lang, exp, out := work / f"ali{number}"])
        table.add(name, from_alignments([out], front_end, dictionary, sentences), cost)

    speakers = sorted({one.speaker for one in sentences})
    enrol = [*KEV, "enrol", f"--lang={lang}", f"--mfcc-config={config}", "--num-threads=1", "--overwrite"]
    for options in ([], ["--transform=true"]):
        cost = measure([*enrol, *options, f"--write-textgrids={work}/grids", exp, data, work / "models"])
        if not options:
            table.add("Our TextGrids, from audio", read_textgrids(work / "grids"), cost)
        for name in speakers:
            (work / "speaker").write_text(f"{name}\n")
            measure(["utils/subset_data_dir.sh", "--spk-list", work / "speaker", data, own := work / "own" / name])
            cost += measure([*kaldi, "--nj", 1, own, lang, work / "models" / name, work / "models" / name / "ali"])
        found = from_alignments([work / "models" / name / "ali" for name in speakers], front_end, dictionary, sentences)
        table.add(f"`align_fmllr.sh` with each speaker's folder from `{' '.join(['enrol', *options])}`", found, cost)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (5, 7) else sys.exit(__doc__)
