"""Print the five folds' word accuracies beside the published ones: results.py exp/kev"""

import json
import re
import sys
from pathlib import Path

AMOUNTS = ("adapt5", "adapt10", "adapt20")
# The label of a system, and what the papers give for it. eKEV's figures follow from its stated
# error reductions of 37.0, 40.5 and 41.3%; the values in both papers' plots are not tabulated.
TABLE_1 = {
    "SI": ("", (96.25,) * 3),
    "EV": ("ev:robust=false", (95.61, 95.65, 95.67)),
    "robust EV": ("ev:robust=true", (96.26, 96.26, 96.27)),
    "KEV": ("kev:robust=false:exact", (96.85, 97.05, 97.05)),
    "robust KEV": ("kev:robust=true:exact", (97.28, 97.44, 97.50)),
}
FIGURE_2 = {
    **{name: TABLE_1[name] for name in ("SI", "robust EV", "robust KEV")},
    "robust eKEV": ("ekev", (97.64, 97.77, 97.80)),
    **{
        name: (label, ())
        for name, label in (("MAP", "map"), ("MLLR", "mllr"), ("basis fMLLR", "basis_fmllr"), ("gp", "gp"))
    },
}

folder = Path(sys.argv[1])
folds = [json.loads(path.read_text()) for path in sorted(folder.glob("fold*/results.json"))]
labels = list(folds[0]["systems"])


def conditions(amount: str) -> list[dict]:
    return [one for fold in folds for one in fold["conditions"] if one["name"] == amount]


def accuracy(prefix: str, amount: str) -> float:
    label = next(label for label in labels if label.startswith(prefix))
    rows = [one["systems"][label] for one in conditions(amount)] if prefix else [fold["unadapted"] for fold in folds]
    return 100 - 100 * sum(sum(row["speaker_errors"]) for row in rows) / sum(sum(fold["words"]) for fold in folds)


def line(name: str, ours: list[float], published: tuple[float, ...] = ()) -> None:
    print(
        (f"{name:<22}" + "".join(f"{x:8.2f}" for x in ours) + "    " + "".join(f"{x:8.2f}" for x in published)).rstrip()
    )


def table(title: str, rows: dict[str, tuple[str, tuple[float, ...]]]) -> None:
    print(f"\n{title}\n{'':<22}{'this run':>24}    {'published':>24}")
    seconds = [sum(one["seconds"] for one in conditions(amount)) / len(folds) for amount in AMOUNTS]
    line("seconds of speech", seconds, (2.1, 4.1, 9.6))
    for name, (prefix, published) in rows.items():
        line(name, [accuracy(prefix, amount) for amount in AMOUNTS], published)


source = Path("data/local/source").read_text().strip()
print(f"{source}: word accuracy in percent, {len(folds[0]['speakers'])} test speakers, {len(folds)} folds.")
print("The columns are for up to 5, 10 and 20 digits of supervised adaptation.")
if source != "TIDIGITS":
    print("THIS SPEECH IS SYNTHETIC. The published table has not been reproduced, and the two are not comparable.")
table("KEV paper, Table 1 (7 eigenvoices; KEV is decoded exactly)", TABLE_1)

print("\nKEV paper, Figure 1 (decoded by pre-images). Published: best with 7 or 8 eigenvoices; KEV beats SI")
print("from two, and robust KEV from one.")
for robust, name in (("false", "KEV"), ("true", "robust KEV")):
    for label in labels:
        if match := re.fullmatch(rf"kev:robust={robust}:space=.*kev(\d+)\.space", label):
            line(f"{name}, {match[1]}", [accuracy(label, amount) for amount in AMOUNTS])

table("eKEV paper, Figure 2, with basis fMLLR and gp added", FIGURE_2)
