"""One long recording beside the same speech in sentences: where the words go, and the peak memory.

    trial.py long_recordings LIBRISPEECH-DIR MODEL-ZIP DICTIONARY WORK-DIR MINUTES [whole]

The speech is LibriSpeech's, longest chapters first, and all of it is given to one speaker. The recording is aligned
with its whole transcript, with a paragraph missing from that, and with an unspoken one added. `whole` runs the first.
"""

import csv
import shutil
import sys
from difflib import SequenceMatcher
from pathlib import Path

import soundfile
from praatio import textgrid

from tools.benchmarks.measuring import KEV, measure

RATE = 16000
PARAGRAPH = 4  # sentences


def sentences_of(source: Path) -> list[tuple[Path, str]]:
    chapters = sorted(source.glob("*/*/*.trans.txt"), key=lambda path: -path.stat().st_size)
    lines = ((path, line.split(" ", 1)) for path in chapters for line in path.read_text().splitlines())
    return [(path.with_name(f"{name}.flac"), text.lower()) for path, (name, text) in lines]


def words_of(grid: Path, offset: float = 0) -> list[tuple[float, float, str]]:
    tier = textgrid.openTextgrid(str(grid), includeEmptyIntervals=False).getTier("words")
    return [(start + offset, end + offset, word) for start, end, word in tier.entries]


def main(source: str, model: str, full_dictionary: str, folder: str, minutes: str, only: str = "") -> None:
    work, every = Path(folder), sentences_of(Path(source))
    shutil.rmtree(work, ignore_errors=True)
    (apart := work / "sentences/s").mkdir(parents=True)
    starts = [0.0]
    with soundfile.SoundFile(work / "all.wav", "w", RATE, 1, "PCM_16") as joined:
        for number, (audio, text) in enumerate(every):
            joined.write(samples := soundfile.read(audio, dtype="int16")[0])
            soundfile.write(apart / f"{number}.wav", samples, RATE)
            (apart / f"{number}.txt").write_text(text)
            starts.append(starts[-1] + len(samples) / RATE)
            if starts[-1] >= 60 * float(minutes):
                break
    texts, extra = [text for _, text in every[: len(starts) - 1]], [text for _, text in every[-PARAGRAPH:]]
    needed = set(" ".join([*texts, *extra]).split())
    with open(full_dictionary) as lines:
        (work / "dictionary.txt").write_text("".join(line for line in lines if line.split()[0] in needed))

    def align(name: str) -> Path:
        options = [f"--lexicon={work / 'dictionary.txt'}", "--num-threads=1"]
        cost = measure([*KEV, "align", *options, model, work / name, out := work / f"{name}-grids"])
        print(f"{name}: {cost.megabytes:.0f} MB")
        return out

    out, middle = align("sentences"), len(texts) // 2
    expected = [words_of(out / f"s/{number}.TextGrid", starts[number]) for number in range(len(texts))]
    after = middle + PARAGRAPH
    trials = {
        "whole": (texts, expected),
        "missing": (texts[:middle] + texts[after:], expected[:middle] + expected[after:]),
        "unspoken": (texts[:middle] + extra + texts[middle:], expected),
    }
    print(f"The paragraph starts at {starts[middle]:.2f} s, and the missing one ends at {starts[after]:.2f} s")
    for name in [only] if only else trials:
        (own := work / name / "s").mkdir(parents=True)
        (own / "all.wav").symlink_to((work / "all.wav").resolve())
        (own / "all.txt").write_text("\n".join(trials[name][0]))
        out, wanted = align(name), [word for sentence in trials[name][1] for word in sentence]
        found = words_of(out / "s/all.TextGrid")
        matcher = SequenceMatcher(None, [word for *_, word in wanted], [word for *_, word in found], autojunk=False)
        pairs = [(wanted[a + n], found[b + n]) for a, b, size in matcher.get_matching_blocks() for n in range(size)]
        near = sum(max(abs(one[0] - other[0]), abs(one[1] - other[1])) < 0.0501 for one, other in pairs)
        print(f"  {near / len(wanted):.1%} of {len(wanted)} words start and end within 50 ms;", end=" ")
        print(f"{len(wanted) - len(pairs)} are lost, and {len(found) - len(pairs)} added")
        with (out / "utterances.csv").open(encoding="utf-8-sig") as table:
            for row in csv.DictReader(table):
                if row["suspect"] == "true":
                    print(f"  {row['start']} to {row['end']}: {row['reason']}")


if __name__ == "__main__":
    main(*sys.argv[1:])
