"""Print the table of contest.sh: contest.py DATA GRAPH FIRST-WEIGHT LAST-WEIGHT [TITLE KALDI-DIR,... OUR-DIR]...

Each system is scored at its own best language weight, given in brackets. The range of weights grows until that is
not near its edge. Kaldi's side is the best of its folders, which are named by what follows their last dot.
Intervals are 95% paired bootstrap intervals over speakers.
"""

import functools
import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
from kaldialign import edit_distance

MARGIN, HIGHEST = 2, 60  # weights


def table(text: str) -> dict[str, list[str]]:
    return {key: rest for key, *rest in map(str.split, text.splitlines())}


def spoken(words: list[str]) -> list[str]:
    return [word for word in words if word != "<sil>"]


data, graph, first, last, *rows = sys.argv[1:]
text, speakers = (table(Path(data, name).read_text()) for name in ("text", "utt2spk"))
word_of = {number: word for word, (number,) in table(Path(graph, "words.txt").read_text()).items()}
_, owners = np.unique([speakers[key][0] for key in text], return_inverse=True)
lengths = np.bincount(owners, [len(spoken(words)) for words in text.values()])
picks = np.random.default_rng(0).integers(len(lengths), size=(4000, len(lengths)))


def errors_at(lattices: bytes, weight: int) -> np.ndarray:
    """By speaker."""
    command = ["lattice-best-path", f"--lm-scale={weight}", "ark:-", "ark,t:-"]
    paths = table(subprocess.run(command, input=lattices, capture_output=True, check=True).stdout.decode())
    found = {key: spoken([word_of[number] for number in paths.get(key, [])]) for key in text}
    return np.bincount(owners, [edit_distance(spoken(text[key]), found[key])["total"] for key in text])


@functools.cache
def at_best_weight(folder: str) -> tuple[int, np.ndarray]:
    lattices = b"".join(gzip.decompress(path.read_bytes()) for path in sorted(Path(folder).glob("lat.*.gz")))
    errors, wanted = dict[int, np.ndarray](), set(range(int(first), int(last) + 1))
    while wanted:
        errors |= {weight: errors_at(lattices, weight) for weight in sorted(wanted)}
        best = min(errors, key=lambda weight: errors[weight].sum())
        wanted = set(range(max(best - MARGIN, 1), min(best + MARGIN, HIGHEST) + 1)) - errors.keys()
    return best, errors[best]


def rate(folder: str) -> float:
    return 100 * at_best_weight(folder)[1].sum() / lengths.sum()


def name(folder: str) -> str:
    return Path(folder).name.split(".")[-1]


print(f"{'':<42}{'Kaldi':>12}{'ours':>12}{'difference':>24}{'CPU s':>14}{'ratio':>7}  Kaldi's systems, best first")
for title, theirs, ours in zip(rows[::3], rows[1::3], rows[2::3], strict=True):
    rivals = sorted(theirs.split(","), key=rate)
    sides = rivals[0], ours
    changes = at_best_weight(ours)[1] - at_best_weight(rivals[0])[1]
    low, high = np.quantile(100 * changes[picks].sum(axis=1) / lengths[picks].sum(axis=1), [0.025, 0.975])
    rates = "".join(f"{rate(folder):7.2f} ({at_best_weight(folder)[0]:2})" for folder in sides)
    change = f"{100 * changes.sum() / lengths.sum():+.2f} [{low:+.2f}, {high:+.2f}]"
    seconds = [sum(map(float, Path(f"{folder}.cpu").read_text().split())) for folder in sides]
    costs = f"{seconds[0]:7.0f}{seconds[1]:7.0f}{seconds[1] / seconds[0]:7.2f}"
    ranking = ", ".join(f"{name(folder)} {rate(folder):.2f}" for folder in rivals)
    print(f"{title:<42}{rates}{change:>24}{costs}  {ranking}", flush=True)
