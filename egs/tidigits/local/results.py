"""Print RESULTS: a run's word accuracies beside the published ones, and what they say of the papers' claims."""

import textwrap
from collections.abc import Sequence

from folds import AMOUNTS, FOLDS
from scores import Estimate, Scores

# eKEV's figures follow from its stated error reductions of 37.0, 40.5 and 41.3%. The papers' plots are not tabulated.
PUBLISHED = {
    "SI": (96.25, 96.25, 96.25),
    "EV": (95.61, 95.65, 95.67),
    "robust EV": (96.26, 96.26, 96.27),
    "KEV": (96.85, 97.05, 97.05),
    "robust KEV": (97.28, 97.44, 97.50),
    "robust eKEV": (97.64, 97.77, 97.80),
}
PUBLISHED["robust KEV as printed"] = PUBLISHED["robust KEV"]
PUBLISHED_SECONDS = (2.1, 4.1, 9.6)
TABLE_1 = ("SI", "EV", "robust EV", "KEV", "robust KEV", "robust KEV as printed")
FIGURE_2 = ("robust eKEV", "MAP", "MLLR", "basis fMLLR", "gp")
KERNEL_AND_LINEAR = (("KEV", "EV"), ("robust KEV", "robust EV"), ("robust eKEV", "robust EV"))


def paragraph(text: str, indent: str = "") -> None:
    print(textwrap.fill(text, 118, subsequent_indent=indent))


def row(name: str, ours: Sequence[str], published: Sequence[str] = ()) -> None:
    print((f"{name:<34}" + "".join(f"{x:>22}" for x in ours) + "  " + "".join(f"{x:>6}" for x in published)).rstrip())


def heading(title: str) -> None:
    print(f"\n{title}")
    row("", [f"{amount} digits" for amount in AMOUNTS], [f"{'published':>18}"])


def cell(estimate: Estimate, sign: str = "") -> str:
    return "{:{sign}.2f} [{:{sign}.2f}, {:{sign}.2f}]".format(*estimate, sign=sign)


def accuracies(scores: Scores, name: str, system: str) -> None:
    ours = [cell(scores.accuracy(system, amount)) for amount in AMOUNTS]
    row(name, ours, [f"{x:.2f}" for x in PUBLISHED.get(system, ())])


def gains(scores: Scores, system: str, over: str) -> None:
    pairs = zip(PUBLISHED.get(system, ()), PUBLISHED[over], strict=False)
    ours = [cell(scores.gain(system, over, amount), "+") for amount in AMOUNTS]
    row(f"{system} - {over}", ours, [f"{first - second:+.2f}" for first, second in pairs])


def outcome(gain: Estimate) -> str:
    if not any(gain):
        return "no different"
    return "better" if gain.low > 0 else "worse" if gain.high < 0 else "within noise"


def verdict(outcomes: Sequence[str]) -> str:
    """In words, from a comparison's outcome for each amount."""
    if len(set(outcomes)) == 1:
        return f"{outcomes[0]} with every amount"
    return ", ".join(f"{one} with {amount} digits" for one, amount in zip(outcomes, AMOUNTS, strict=True))


def conclusions(scores: Scores) -> None:
    found = {pair: [outcome(scores.gain(*pair, amount)) for amount in AMOUNTS] for pair in KERNEL_AND_LINEAR}
    every = [one for outcomes in found.values() for one in outcomes]
    wins, losses = every.count("better"), every.count("worse")
    answer = "wins" if wins == len(every) else "wins only in part" if wins > losses else "does not win"
    paragraph(
        f"The kernel {answer}: of {len(every)} comparisons with linear eigenvoices, it is better in {wins}, "
        f"worse in {losses}, and within noise in {len(every) - wins - losses}. In the papers it wins them all."
    )
    for (kernel, linear), outcomes in found.items():
        print(f"- {kernel}, against {linear}: {verdict(outcomes)}.")
    for system in ("EV", "robust KEV", "robust eKEV", "robust KEV as printed"):
        print(f"- {system}, against SI: {verdict([outcome(scores.gain(system, 'SI', one)) for one in AMOUNTS])}.")


def differences(scores: Scores) -> None:
    points = [
        "Table 1 has 7 eigenvoices throughout; the paper gives each system's best number. Our EV has a mean term.",
        "KEV climbs our normalised objective, with our default beta: the paper's objective has no maximum "
        "(docs/methods.md). 'As printed' is the paper's, with the eKEV paper's beta and step size. Where its "
        "steps take the SI model's weight to 1, it is the SI model.",
        "Table 1 decodes KEV exactly, and Figure 1 by its pre-images. The eKEV paper's speeds are compared in "
        "docs/performance.md.",
    ]
    if scores.source != "TIDIGITS":
        references = " or ".join(map(str, sorted(set(scores.references))))
        points = [
            "The corpus is not TIDIGITS, so the published table has not been reproduced: compare the gains, not the "
            "accuracies. It is Arabic Speech Commands (Ghandoura, Hjabo and Al Dakkak, 2021; CC BY 4.0).",
            "The digits are isolated: ten words, one to an utterance, so there are no insertions, and no 'sp' model. "
            "The papers have strings of up to seven, out of eleven.",
            "The seconds are those that the SI model aligns to words, so they include any silence that words absorb.",
            f"There are {references} reference speakers, not 163. Each of the {len(scores.splits)} splits trains its "
            "own SI model and spaces, and tests the speakers that it left out.",
            *points,
            "Nothing was tuned for this table, but our defaults for gp and KEV were developed with 20 of these "
            "speakers as references (egs/arabic_commands), which may favour those two.",
        ]
    print("\nWhat differs from the papers")
    for point in points:
        paragraph(f"- {point}", "  ")


def main() -> None:
    scores = Scores()
    paragraph(
        f"{scores.source}: word accuracy in percent after supervised adaptation; the output of run.sh. "
        f"{len(scores.words)} test speakers, {FOLDS} folds of each one's speech, and {sum(scores.words.values()):,} "
        "scored words a cell. Intervals are 95% bootstrap intervals over speakers; differences are paired, and within "
        "noise if theirs includes 0."
    )
    print()
    conclusions(scores)

    heading("KEV paper, Table 1")
    row("seconds of speech", [f"{x:.1f}" for x in scores.seconds()], [f"{x:.1f}" for x in PUBLISHED_SECONDS])
    for system in TABLE_1:
        accuracies(scores, system, system)
    heading("eKEV paper, Figure 2 (figure2.svg): its other systems, with basis fMLLR and our gp added")
    for system in FIGURE_2:
        accuracies(scores, system, system)
    heading("Kernel against linear, and eKEV against KEV, in points")
    for system, over in (*KERNEL_AND_LINEAR, ("robust eKEV", "robust KEV")):
        gains(scores, system, over)
    heading("Against SI, in points")
    for system in (*TABLE_1[1:], *FIGURE_2):
        gains(scores, system, "SI")

    print("\nKEV paper, Figure 1 (figure1.svg), by number of eigenvoices. Published: best with 7 or 8; KEV beats SI")
    print("from two, and robust KEV from one.")
    for robust, name in ((False, "KEV"), (True, "robust KEV")):
        for count, label in scores.by_eigenvoices(robust).items():
            accuracies(scores, f"{name}, {count}", label)
    differences(scores)


if __name__ == "__main__":
    main()
