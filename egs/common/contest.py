"""Print the table of contest.sh: contest.py DATA [TITLE KALDI-DIR OUR-DIR]...

Intervals are 95% paired bootstrap intervals over speakers.
"""

import sys
from pathlib import Path

import numpy as np
from kaldialign import edit_distance


def words(path: Path) -> dict[str, list[str]]:
    return {
        key: [word for word in rest if word != "<sil>"] for key, *rest in map(str.split, path.read_text().splitlines())
    }


data, rows = Path(sys.argv[1]), sys.argv[2:]
text = words(data / "text")
_, owners = np.unique([words(data / "utt2spk")[key][0] for key in text], return_inverse=True)
lengths = np.bincount(owners, list(map(len, text.values())))
picks = np.random.default_rng(0).integers(len(lengths), size=(4000, len(lengths)))

print(f"{'':<42}{'Kaldi':>7}{'ours':>7}{'difference':>24}{'CPU s':>14}{'ratio':>7}")
for title, *folders in zip(rows[::3], rows[1::3], rows[2::3], strict=True):
    found = [words(Path(folder, "hyp")) for folder in folders]
    theirs, ours = (
        np.bincount(owners, [edit_distance(text[key], one.get(key, []))["total"] for key in text]) for one in found
    )
    low, high = np.quantile(100 * (ours - theirs)[picks].sum(axis=1) / lengths[picks].sum(axis=1), [0.025, 0.975])
    rates = [100 * errors.sum() / lengths.sum() for errors in (theirs, ours)]
    seconds = [sum(map(float, Path(f"{folder}.cpu").read_text().split())) for folder in folders]
    change = f"{rates[1] - rates[0]:+.2f} [{low:+.2f}, {high:+.2f}]"
    cost = f"{seconds[0]:7.0f}{seconds[1]:7.0f}{seconds[1] / seconds[0]:7.2f}"
    print(f"{title:<42}{rates[0]:7.2f}{rates[1]:7.2f}{change:>24}{cost}")
