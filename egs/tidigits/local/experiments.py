"""The systems that each experiment compares. As a program it learns their spaces, or lists them for `evaluate`.

experiments.py learn SPLIT EIGENVOICES EXPERIMENT...
experiments.py list SPLIT EIGENVOICES EXPERIMENT...
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kaldi_kev

BETAS = (0.0005, 0.005, 0.02, 0.06, 0.2)
REFERENCES = (8, 16, 32)  # and all of them, in "chosen"
DIMENSIONS = (1, 2, 4, 8, 16)
WIDTHS = (0.01, 0.1, 1, 10, 100)
WITHOUT_SPACE = ("map", "mllr", "krr", "basis_fmllr")


class System(NamedTuple):
    """A method with the options that are given to it. Training chooses the others."""

    method: str
    options: dict[str, object] = {}  # noqa: RUF012
    exact: bool = False  # KEV is decoded by its kernels, and not by its pre-image
    references: int = 0  # speakers to learn from; 0 for all

    @property
    def name(self) -> str:
        """Its text in --methods, were it not for the space."""
        given = (f"{name.replace('_', '-')}={str(value).lower()}" for name, value in self.options.items())
        return ":".join([self.method, *given])

    def space(self, split: str) -> Path:
        return Path(f"exp/kev{split}/spaces", f"{self.name},{self.references}.space".translate(_PLAIN))

    def label(self, split: str) -> str:
        if self.method in WITHOUT_SPACE:
            return self.name
        return f"{self.method}{':exact' * self.exact}:space={self.space(split)}"


_PLAIN = str.maketrans(":=,", "_-_")


def as_in_papers(method: str, robust: bool, count: int = 7, exact: bool = False, **more: object) -> System:
    """The KEV papers' settings: no smoothing across Gaussians, no prior on the weights, and eKEV's beta."""
    options = {"num_eigenvoices": count, "robust": robust, "supervectors": "ml", "weight_prior": 0}
    return System(method, options | ({} if method == "ev" else {"beta": 0.0005}) | more, exact)


def by_dimension(count: int) -> dict[str, System]:
    shared = {"num_eigenvoices": count, "supervectors": "map"}
    return {
        f"MLED with MAP, {count}": System("ev-map", shared | {"weight_prior": 0, "robust": False}),
        f"PPCA, {count}": System("ppca", shared | {"weight_prior": 1}),
    }


def experiments(eigenvoices: list[int]) -> dict[str, dict[str, System]]:
    """Give each experiment's systems, by their names in RESULTS."""
    forms = {False: "", True: "robust "}
    baselines = {"MAP": System("map"), "MLLR": System("mllr")}
    return {
        "papers": {
            **{f"{form}EV": as_in_papers("ev", robust) for robust, form in forms.items()},
            **{f"{form}KEV": as_in_papers("kev", robust) for robust, form in forms.items()},
            "robust eKEV": as_in_papers("ekev", True, num_references=5),
            **baselines,
        },
        "chosen": {method: System(method) for method in ("ev", "kev", "ekev", "ppca")},
        "others": {method: System(method) for method in ("ev", "rsw", "gp", "basis_fmllr")},
        "exact": {
            "robust KEV": as_in_papers("kev", True),
            "robust KEV, exact": as_in_papers("kev", True, exact=True),
            "robust KEV as printed": as_in_papers("kev", True, exact=True, objective="printed"),
        },
        "eigenvoices": {
            f"{form}KEV, {count}": as_in_papers("kev", robust, count)
            for robust, form in forms.items()
            for count in eigenvoices
        },
        "beta": {
            "ev": System("ev"),
            **{
                f"{method}, beta {beta}": System(method, {"beta": beta}) for method in ("kev", "ekev") for beta in BETAS
            },
        },
        "references": {
            f"{method}, {count or 'all'} speakers": System(method, references=count)
            for method in ("ev", "kev", "ekev")
            for count in (*REFERENCES, 0)
        },
        "ppca": baselines | {name: one for count in DIMENSIONS for name, one in by_dimension(count).items()},
        "krr": {
            "MLLR": System("mllr"),
            "MLLR, full": System("mllr", {"frames_per_parameter": 0}),
            "MLLR, 4 classes": System("mllr", {"num_classes": 4, "frames_per_parameter": 10}),
            "KRR, linear, no ridge": System("krr", {"kernel": "linear", "ridge": 0}),
            "KRR, linear": System("krr", {"kernel": "linear"}),
            "KRR, quadratic": System("krr", {"kernel": "polynomial", "degree": 2}),
            "KRR, cubic": System("krr", {"kernel": "polynomial", "degree": 3}),
            **{f"KRR, RBF of width {width}": System("krr", {"width": width}) for width in WIDTHS},
        },
    }


def learn(split: str, systems: list[System]) -> None:
    model = kaldi_kev.load_model(f"exp/mono{split}/final.mdl")
    speakers = list(kaldi_kev.read_statistics(model, f"ark:exp/kev{split}/stats.ark"))
    silence = Path("data/lang/phones/silence.csl").read_text()
    wanted = {system.space(split): system for system in systems if system.method not in WITHOUT_SPACE}
    for number, (path, system) in enumerate(wanted.items(), 1):
        print(f"Learning space {number} of {len(wanted)}: {path}", file=sys.stderr)
        places = np.unique(np.linspace(0, len(speakers) - 1, system.references or len(speakers)).round().astype(int))
        some = [speakers[place] for place in places]
        path.parent.mkdir(exist_ok=True)
        kaldi_kev.train(model, some, method=system.method, silence_phones=silence, **system.options).save(path)


if __name__ == "__main__":
    action, split, counts, *names = sys.argv[1:]
    every = experiments(list(map(int, counts.split())))
    asked = [system for name in names for system in every[name].values()]
    if action == "learn":
        learn(split, asked)
    else:  # `evaluate` finds Kaldi's transforms by itself.
        print(",".join(dict.fromkeys(system.label(split) for system in asked if system.method != "basis_fmllr")))
