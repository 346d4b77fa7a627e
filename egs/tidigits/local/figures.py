"""Draw a run's figures into exp/: figures.py SPLITS FOLDS EIGENVOICES [SWEEP...]"""

import sys
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import matplotlib
from experiments import BETAS, REFERENCES, WIDTHS
from folds import AMOUNTS
from matplotlib.figure import Figure
from scores import Run, Scores

LINES = ("-o", "--s", ":^", "-.v", "-D")


class Plot(NamedTuple):
    """Errors against `values`. Each curve lists a system, and an amount, for each value."""

    title: str
    axis: str
    values: Sequence[float]
    curves: Mapping[str, Sequence[tuple[str, int]]]
    scale: str = "log"


def curves(names: Mapping[str, str], values: Sequence[object]) -> dict[str, list[tuple[str, int]]]:
    """Make a curve of each pattern of `names`, from the least speech and from the most."""
    return {
        f"{name}, {amount} digits": [(pattern.format(value), amount) for value in values]
        for amount in (AMOUNTS[0], AMOUNTS[-1])
        for name, pattern in names.items()
    }


def plots(run: Run) -> dict[str, tuple[str, Plot]]:
    """Give each figure's experiment and plot, by the name of its file."""
    rivals = ("robust eKEV", "robust KEV", "robust EV", "MAP", "MLLR")
    by_speech = {name: [(name, amount) for amount in AMOUNTS] for name in rivals}
    by_count = curves({"KEV": "KEV, {}", "robust KEV": "robust KEV, {}"}, run.eigenvoices)
    by_beta = curves({"ev": "ev", "kev": "kev, beta {}", "ekev": "ekev, beta {}"}, BETAS)
    by_references = curves({name: name + ", {} speakers" for name in ("ev", "kev", "ekev")}, (*REFERENCES, "all"))
    by_width = curves({"KRR": "KRR, RBF of width {}", "MLLR": "MLLR"}, WIDTHS)
    speakers = [min(count, run.references[0]) for count in (*REFERENCES, sys.maxsize)]
    return {
        "figure1": (
            "eigenvoices",
            Plot("The KEV paper's Figure 1", "Eigenvoices", run.eigenvoices, by_count, "linear"),
        ),
        "figure2": ("main", Plot("The eKEV paper's Figure 2", "Digits of adaptation speech", AMOUNTS, by_speech)),
        "beta": ("beta", Plot("The kernel's curvature", "Beta", BETAS, by_beta)),
        "references": ("references", Plot("The size of the space", "Reference speakers", speakers, by_references)),
        "width": ("krr", Plot("The KRR paper's Figure 1", "Width of the RBF kernel", WIDTHS, by_width)),
    }


def draw(name: str, plot: Plot, scores: Scores, source: str) -> None:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes, kinds = figure.subplots(), list(dict.fromkeys(label.partition(",")[0] for label in plot.curves))
    for number, (label, points) in enumerate(plot.curves.items()):
        kind, errors = kinds.index(label.partition(",")[0]), [scores.errors(*point).value for point in points]
        style = {"color": f"C{kind}", "fillstyle": "none" if number >= len(kinds) else "full"}
        axes.plot(plot.values, errors, LINES[kind], label=label, **style)
    axes.axhline(scores.errors("SI", AMOUNTS[0]).value, color="black", linestyle=":", label="SI")
    axes.set(xlabel=plot.axis, ylabel="Word errors, %", xscale=plot.scale, ylim=(0, None))
    axes.set_xticks(plot.values, [f"{value:g}" for value in plot.values])
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    figure.suptitle(f"{plot.title}, on {source} ({len(scores.words)} speakers)")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(f"exp/{name}.svg", metadata={"Date": None, "Creator": None})


def main(run: Run) -> None:
    # Text stays text, and the same scores give the same bytes.
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "kaldi_kev"})
    measured = {"main": run.main, **run.sweeps}
    for name, (experiment, plot) in plots(run).items():
        if experiment in measured:
            draw(name, plot, measured[experiment], run.source)


if __name__ == "__main__":
    main(Run(*sys.argv[1:]))
