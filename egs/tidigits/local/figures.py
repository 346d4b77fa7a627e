"""Draw the papers' two figures from a run: figure1.svg (KEV's) and figure2.svg (eKEV's)."""

import matplotlib
from folds import AMOUNTS
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scores import Scores

MARKERS = "os^vD"


def by_eigenvoices(axes: Axes, scores: Scores) -> None:
    for robust, name, line in ((False, "KEV", "--"), (True, "robust KEV", "-")):
        systems = scores.by_eigenvoices(robust)
        for number, (amount, seconds) in enumerate(zip(AMOUNTS, scores.seconds(), strict=True)):
            values = [scores.accuracy(label, amount).value for label in systems.values()]
            style = {"color": f"C{number}", "fillstyle": "full" if robust else "none"}
            axes.plot(list(systems), values, line + MARKERS[number], label=f"{name}, {seconds:.1f} s", **style)
    axes.set(xlabel="Kernel eigenvoices", xticks=list(systems))


def by_speech(axes: Axes, scores: Scores) -> None:
    seconds = scores.seconds()
    for system, marker in zip(("robust eKEV", "robust KEV", "robust EV", "MAP", "MLLR"), MARKERS, strict=True):
        axes.plot(seconds, [scores.accuracy(system, amount).value for amount in AMOUNTS], marker=marker, label=system)
    axes.set_xticks(seconds, [f"{x:.1f} s\n{amount} digits" for x, amount in zip(seconds, AMOUNTS, strict=True)])
    axes.set(xlabel="Adaptation speech")


def main() -> None:
    scores = Scores()
    # Text stays text, and the same scores give the same bytes.
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "kaldi_kev"})
    for name, title, draw in (
        ("figure1.svg", "The KEV paper's Figure 1", by_eigenvoices),
        ("figure2.svg", "The eKEV paper's Figure 2", by_speech),
    ):
        figure = Figure(figsize=(7.5, 4.2), layout="constrained")
        axes = figure.subplots()
        draw(axes, scores)
        axes.axhline(scores.accuracy("SI", AMOUNTS[0]).value, color="black", linestyle=":", label="SI")
        axes.set(ylabel="Word accuracy, %")
        axes.grid(alpha=0.3)
        figure.suptitle(f"{title}, on {scores.source} ({len(scores.words)} speakers)")
        figure.legend(loc="outside right center", frameon=False)
        figure.savefig(name, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
