"""Time and peak memory on generated models and speech: scale.py large|many|growth [SCRATCH-DIR]

large   one speaker, 150 s of speech, 150,000 Gaussians of 40 dimensions
many    training on 1,000 speakers and 40,000 Gaussians; it needs 20 GB of scratch space
growth  adaptation at one and ten times the usual speakers, frames and Gaussians
"""

import multiprocessing
import sys
import tempfile
from pathlib import Path
from typing import Any

from measuring import KEV, Cost, measure

DIM, PHONES, MIXTURES, RANK = 40, 41, 20, 12


def generate(folder: Path, gaussians: int, speakers: int, frames: int, seed: int) -> None:
    """final.mdl (the same for any seed), and speakers who differ by affine maps of the means."""
    import numpy as np

    from kaldi_kev.core.gmm import Gmm
    from kaldi_kev.kaldi.models import AcousticModel
    from kaldi_kev.kaldi.posteriors import write_alignment
    from kaldi_kev.kaldi.tables import TableWriter
    from kaldi_kev.kaldi.transitions import Topology, Transitions
    from kaldi_kev.kaldi.writer import Writer

    random, pdfs = np.random.default_rng(0), gaussians // MIXTURES
    states = np.arange(pdfs) * 3 * PHONES // pdfs
    triples = [(state // 3 + 1, state % 3, pdf) for pdf, state in enumerate(states.tolist())]
    transitions = Transitions.initial(Topology.left_to_right(dict.fromkeys(range(1, PHONES + 1), 3)), triples)
    centres = random.normal(size=(3 * PHONES, DIM))[states] + 0.5 * random.normal(size=(pdfs, DIM))
    means = np.repeat(centres, MIXTURES, axis=0) + 0.3 * random.normal(size=(gaussians, DIM))
    deviations = random.uniform(0.7, 1.3, means.shape)
    gmm = Gmm.from_moments(
        np.arange(0, gaussians + 1, MIXTURES), np.full(gaussians, 1 / MIXTURES), means, deviations**2
    )
    AcousticModel(transitions, gmm).save(folder / "final.mdl")
    maps, random = 0.012 * random.normal(size=(RANK, DIM, DIM)), np.random.default_rng(seed)
    with (
        TableWriter(f"ark:{folder}/feats") as feats,
        TableWriter(f"ark:{folder}/ali") as ali,
        open(folder / "spk2utt", "w") as table,
    ):
        for speaker in range(speakers):
            matrix = np.eye(DIM) + np.tensordot(random.normal(size=RANK), maps, 1)
            keys = [f"s{speaker:04}-{index:04}" for index in range(frames // 300)]
            print(f"s{speaker:04}", *keys, file=table)
            for key in keys:
                path = np.repeat(random.integers(pdfs, size=100), 3)
                drawn = path * MIXTURES + random.integers(MIXTURES, size=300)
                feats.write(
                    key, Writer.matrix, means[drawn] @ matrix + deviations[drawn] * random.normal(size=(300, DIM))
                )
                ali.write(key, write_alignment, 1 + 2 * path)


def data(folder: Path, gaussians: int, speakers: int, frames: int, seed: int) -> list[Any]:
    """The options and inputs of `train` and `adapt`. A child generates them, to keep this process small."""
    child = multiprocessing.Process(target=generate, args=(folder, gaussians, speakers, frames, seed))
    child.start()
    child.join()
    options = ["--input=ali", "--silence-phones=1", f"--spk2utt=ark:{folder}/spk2utt"]
    return [*options, folder / "final.mdl", f"ark:{folder}/feats", f"ark:{folder}/ali"]


def show(name: str, cost: Cost, note: str = "") -> None:
    print(f"{name:<52} {cost.seconds:8.1f} s {cost.megabytes:7.0f} MB  {note}", flush=True)


def small_space(folder: Path, gaussians: int) -> str:
    """Enough speakers for all 20 eigenvoices. The fitted weights do not change the cost of adapting."""
    measure([*KEV, "train", "--fit-steps=0", *data(folder, gaussians, 21, 3000, 1), folder / "space"])
    return f"--space={folder}/space"


def large(folder: Path) -> None:
    methods = {"gp": small_space(folder, 150000), "krr": "--method=krr"}
    print(f"The space file has {(folder / 'space').stat().st_size / 2**20:.0f} MB.")
    costs = {}
    for count in (1, 5):
        inputs = data(folder, 150000, count, 15000, 2)
        for name, option in methods.items():
            costs[name, count] = measure([*KEV, "adapt", option, *inputs, "ark:/dev/null"])
    for name in methods:
        show(f"{name}: a process that adapts one speaker", costs[name, 1])
        show(
            f"{name}: each further speaker",
            Cost((costs[name, 5].seconds - costs[name, 1].seconds) / 4, costs[name, 5].megabytes),
        )


def many(folder: Path) -> None:
    inputs = data(folder, 40000, 1000, 3000, 1)
    for name in ("ev", "ekev", "gp"):
        cost = measure([*KEV, "train", f"--method={name}", *inputs, folder / "space"])
        show(f"train {name}", cost, f"space {(folder / 'space').stat().st_size / 2**20:.0f} MB")
        (folder / "space").unlink()


def growth(folder: Path) -> None:
    for gaussians, sizes in ((6000, ((20, 3000), (200, 3000), (20, 30000))), (60000, ((20, 3000),))):
        space = small_space(folder, gaussians)
        for speakers, frames in sizes:
            cost = measure([*KEV, "adapt", space, *data(folder, gaussians, speakers, frames, 2), "ark:/dev/null"])
            show(f"gp: {speakers} speakers, {frames} frames, {gaussians} Gaussians", cost)


if __name__ == "__main__":
    runs = {"large": large, "many": many, "growth": growth}
    if len(sys.argv) not in (2, 3) or sys.argv[1] not in runs:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory(dir=sys.argv[2] if len(sys.argv) > 2 else None) as scratch:
        runs[sys.argv[1]](Path(scratch))
