"""Print RESULTS, a run's word errors beside the published ones: results.py SPLITS FOLDS EIGENVOICES [SWEEP...]"""

import sys
import textwrap
from collections.abc import Callable, Iterable, Sequence

from experiments import BETAS, DIMENSIONS, REFERENCES, WIDTHS
from scores import Estimate, Run, Scores

import kaldi_kev

# Word errors on TIDIGITS. eKEV's follow from its stated reductions of 37.0, 40.5 and 41.3%.
PUBLISHED = {
    "SI": (3.75, 3.75, 3.75),
    "EV": (4.39, 4.35, 4.33),
    "robust EV": (3.74, 3.74, 3.73),
    "KEV": (3.15, 2.95, 2.95),
    "robust KEV": (2.72, 2.56, 2.50),
    "robust eKEV": (2.36, 2.23, 2.20),
}
PUBLISHED_SECONDS = (2.1, 4.1, 9.6)
KERNEL_AND_LINEAR = (("KEV", "EV"), ("robust KEV", "robust EV"), ("robust eKEV", "robust EV"))
RBF = "KRR, RBF of width 1"
# Each sweep's title, and the pairs of systems whose differences are shown.
SWEEPS = {
    "others": ("Our other methods, and Kaldi's basis fMLLR", [("rsw", "ev"), ("gp", "basis_fmllr")]),
    "exact": (
        "KEV by its pre-image, by its exact likelihoods, and with the paper's printed objective",
        [("robust KEV, exact", "robust KEV"), ("robust KEV as printed", "SI")],
    ),
    "eigenvoices": ("KEV paper, Figure 1 (figure1.svg), by number of eigenvoices", []),
    "beta": (
        "By beta (beta.svg), with the other settings chosen",
        [(f"{method}, beta {beta}", "ev") for method in ("kev", "ekev") for beta in BETAS],
    ),
    "references": (
        "By reference speakers (references.svg), with chosen settings; the SI model has them all",
        [(f"{method}, {n} speakers", f"ev, {n} speakers") for method in ("kev", "ekev") for n in (*REFERENCES, "all")],
    ),
    "ppca": (
        "PPCA paper, Tables I and II, by dimension",
        [(f"PPCA, {count}", f"MLED with MAP, {count}") for count in DIMENSIONS]
        + [(f"{name}, 8", over) for name in ("PPCA", "MLED with MAP") for over in ("MAP", "MLLR")]
        + [("PPCA, 16", "PPCA, 1")],
    ),
    "krr": (
        "KRR paper, Table 1 and Figure 1 (width.svg)",
        [("KRR, linear, no ridge", "MLLR, full"), ("KRR, quadratic", "KRR, linear"), ("KRR, cubic", "KRR, linear")]
        + [(RBF, over) for over in ("MLLR", "MLLR, 4 classes", "KRR, linear", "KRR, quadratic", "KRR, cubic")]
        + [(f"KRR, RBF of width {width}", RBF) for width in (WIDTHS[0], WIDTHS[-1])],
    ),
}
CREDITS = {
    "Spoken Arabic Digit": "Bedda and Hammami, 2008; doi:10.24432/C52C9Q. Its speakers are inferred from the order of "
    "its words. Exact copies of a word are left out, as are words with fewer frames than the 12 states of a model. "
    "Seconds assume 100 frames a second",
    "Arabic Speech Commands": "Ghandoura, Hjabo and Al Dakkak, 2021; CC BY 4.0",
}


def paragraph(text: str, indent: str = "") -> None:
    print(textwrap.fill(text, 118, subsequent_indent=indent))


def row(name: str, ours: Sequence[str], published: Iterable[float] = (), form: str = ".2f") -> None:
    theirs = "".join(f"{format(x, form):>6}" for x in published)
    print((f"{name:<44}" + "".join(f"{x:>24}" for x in ours) + f"  {theirs}").rstrip())


def heading(scores: Scores, title: str, more: str = "") -> None:
    print(f"\n{title}")
    row("", [f"{amount} digits" for amount in scores.amounts] + [more] * bool(more))


def cells(scores: Scores, measure: Callable[..., Estimate], *systems: str, form: str = ".2f") -> list[str]:
    estimates = (measure(scores, *systems, amount) for amount in scores.amounts)
    return ["{:{form}} [{:{form}}, {:{form}}]".format(*one, form=form) for one in estimates]


def published(system: str, over: str) -> Iterable[tuple[float, float]]:
    return zip(PUBLISHED.get(system, ()), PUBLISHED.get(over, ()), strict=False)


def changes(scores: Scores, pairs: Iterable[tuple[str, str]]) -> None:
    for pair in pairs:
        row(
            " - ".join(pair),
            cells(scores, Scores.change, *pair, form="+.2f"),
            (a - b for a, b in published(*pair)),
            "+.2f",
        )


def outcome(change: Estimate) -> str:
    return "better" if change.high < 0 else "worse" if change.low > 0 else "within noise"


def conclusion(scores: Scores, pairs: Sequence[tuple[str, str]], settings: str) -> None:
    every = [outcome(scores.change(*pair, amount)) for pair in pairs for amount in scores.amounts]
    wins, losses = every.count("better"), every.count("worse")
    answer = "wins" if wins == len(every) else "wins only in part" if wins > losses else "does not win"
    paragraph(
        f"With {settings} settings the kernel {answer}: of {len(every)} comparisons with linear eigenvoices, it is "
        f"better in {wins}, worse in {losses}, and within noise in {len(every) - wins - losses}."
    )


def main_tables(run: Run) -> None:
    scores = run.main
    heading(scores, "The papers' settings: KEV paper, Table 1, and eKEV paper, Figure 2 (figure2.svg)", "published")
    row("seconds of speech", [f"{x:.1f}" for x in scores.seconds()], PUBLISHED_SECONDS, ".1f")
    for system in (*PUBLISHED, "MAP", "MLLR"):
        row(system, cells(scores, Scores.errors, system), PUBLISHED.get(system, ()))
    rivals = [(system, over) for system in ("robust KEV", "robust eKEV") for over in ("MAP", "MLLR")]
    changes(scores, [("EV", "SI"), ("robust KEV", "KEV"), *KERNEL_AND_LINEAR, ("robust eKEV", "robust KEV"), *rivals])

    heading(scores, "The settings that training chose")
    for system in ("ev", "kev", "ekev", "ppca"):
        row(system, cells(scores, Scores.errors, system))
    changes(scores, [("kev", "ev"), ("ekev", "ev"), ("ppca", "ev"), ("ekev", "kev")])
    for system in ("ev", "kev", "ekev", "ppca"):
        chosen = [kaldi_kev.load_space(scores.systems[system].space(split)).chosen for split in run.splits]
        values = (f"{name} {' '.join(str(one.get(name)).lower() for one in chosen)}" for name in chosen[0])
        paragraph(f"{system}, by split: {'; '.join(values) or 'nothing was chosen'}", "  ")

    heading(scores, "The share of the SI model's errors that is removed, in percent", "published")
    for system in ("EV", "KEV", "robust KEV", "robust eKEV", "ev", "kev", "ekev"):
        theirs = (100 * (1 - a / b) for a, b in published(system, "SI"))
        row(system, cells(scores, Scores.removed, system, "SI", form=".0f"), theirs, ".0f")


def differences(run: Run) -> None:
    points = [
        "The papers' settings are 7 eigenvoices of maximum-likelihood supervectors, no prior, beta 0.0005, and for "
        "eKEV 5 references. Their Table 1 gives each system's best number of eigenvoices.",
        "Our EV has a mean term. Our KEV climbs a normalised objective and is decoded by its pre-image, unless its row "
        "says otherwise (docs/methods.md).",
    ]
    if run.source in CREDITS:
        points += [
            "The corpus is not TIDIGITS, so the published table has not been reproduced: compare the gains, not the "
            f"errors. It is {run.source} ({CREDITS[run.source]}).",
            "The digits are isolated: ten words, one to an utterance. The papers have strings of up to seven.",
            f"There are {' or '.join(map(str, sorted(set(run.references))))} reference speakers, not 163. Each split "
            "trains its own SI model and spaces, and tests the speakers that it left out.",
        ]
    print("\nWhat differs from the papers")
    for point in points:
        paragraph(f"- {point}", "  ")


def main(run: Run) -> None:
    words = run.main.words
    paragraph(
        f"{run.source}: word errors in percent after supervised adaptation; the output of run.sh. {len(words)} test "
        f"speakers, {run.folds} folds of each one's speech, and {sum(words.values()):,} scored words a cell. Intervals "
        "are 95% bootstrap intervals over speakers; differences are paired, and within noise if theirs includes 0."
    )
    print()
    conclusion(run.main, KERNEL_AND_LINEAR, "the papers'")
    conclusion(run.main, [("kev", "ev"), ("ekev", "ev")], "chosen")
    main_tables(run)
    for name, scores in run.sweeps.items():
        title, pairs = SWEEPS[name]
        heading(scores, f"{title}; first fold")
        for system in ("SI", *scores.systems):
            row(system, cells(scores, Scores.errors, system))
        if name == "eigenvoices":
            first, last = run.eigenvoices[0], run.eigenvoices[-1]
            few = [(f"{form}KEV, {count}", "SI") for form in ("", "robust ") for count in run.eigenvoices[:2]]
            pairs = [*few, *((f"robust KEV, {count}", "robust KEV, 7") for count in (first, last))]
        changes(scores, pairs)
    differences(run)


if __name__ == "__main__":
    main(Run(*sys.argv[1:]))
