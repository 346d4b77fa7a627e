"""Write synthetic speech with known boundaries, in TIMIT's layout: timit_standin.py SENTENCES OUT-DIR

SENTENCES has one on each line. Flite, which must be on PATH, speaks them in four voices at four lengths of
vocal tract, and gives its own timings. Settings for alignment are chosen on this, since real labels are scarce.
"""

import functools
import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

VOICES, WARPS, SENTENCES, RATE = ("kal16", "awb", "rms", "slt"), (92, 98, 104, 110), 10, 16000


def flite(*words: object) -> list[str]:
    return subprocess.run(["flite", *map(str, words)], capture_output=True, text=True, check=True).stdout.split()


@functools.cache
def phones_of(word: str) -> list[str]:
    return [phone for phone in flite("-ps", "-t", word, "-o", "none") if phone != "pau"]


def speak(stem: Path, words: list[str], voice: str, warp: int, random: np.random.Generator) -> bool:
    """False if the words do not sound as they do alone, so that their boundaries are not known."""
    wav, stretch = stem.with_suffix(".wav"), f"duration_stretch={random.uniform(0.8, 1.05) * warp / 100}"
    timed = [
        one.split(":") for one in flite("-voice", voice, "--setf", stretch, "-psdur", "-t", " ".join(words), "-o", wav)
    ]
    ends = [0, *(round(float(end) * RATE * 100 / warp) for _, end in timed)]
    spoken = [(start, end, name) for (name, _), start, end in zip(timed, ends, ends[1:], strict=False) if name != "pau"]
    if len(spoken) != sum(len(phones_of(word)) for word in words):
        wav.unlink()
        return False
    sound = resample_poly(soundfile.read(wav)[0], 100, warp)
    soundfile.write(wav, 0.5 * (sound + sound.std() * 10 ** (-35 / 20) * random.standard_normal(len(sound))), RATE)
    edges = itertools.pairwise(np.cumsum([0, *(len(phones_of(word)) for word in words)]))
    spans = [(spoken[first][0], spoken[last - 1][1], word) for word, (first, last) in zip(words, edges, strict=True)]
    for ending, rows in ((".wrd", spans), (".phn", spoken)):
        stem.with_suffix(ending).write_text("".join(f"{start} {end} {name}\n" for start, end, name in rows))
    return True


def main(sentences: str, out: str) -> None:
    random, vocabulary = np.random.default_rng(0), set()
    lines = sorted({line.lower() for line in Path(sentences).read_text().splitlines() if len(line.split()) >= 7})
    for voice, warp in itertools.product(VOICES, WARPS):
        (folder := Path(out, f"{voice}-{warp}")).mkdir(parents=True)
        done = 0
        while done < SENTENCES:
            if speak(folder / f"s{done}", words := lines[random.integers(len(lines))].split(), voice, warp, random):
                done += 1
                vocabulary.update(words)
    Path(out, "timitdic.txt").write_text(
        "".join(f"{word}  /{' '.join(phones_of(word))}/\n" for word in sorted(vocabulary))
    )
    Path(out, "SYNTHETIC").write_text("Synthetic speech in the layout of TIMIT. It is not TIMIT.\n")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
