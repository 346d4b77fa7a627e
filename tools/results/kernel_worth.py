"""What the kernel is worth: the KEV papers' comparison, then our changes to both sides, one at a time.

    trial.py kernel_worth EXP-DIR TRAIN-DATA TEST-DATA WORK-DIR SCORED-LIST ADAPT-LIST...

EXP-DIR is a whole-word system with its graph and the alignments of TRAIN-DATA. Beta, and the step size for
KEV's printed objective, are chosen on every fourth speaker of TRAIN-DATA, with spaces from the others.
The lists must be draws of one condition: NAME.1, NAME.2 and so on.
"""

import dataclasses
import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import kaldi_kev
from kaldi_kev.adapt.space import acoustics_of, open_space
from kaldi_kev.evaluation.scores import rate_with_interval
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.methods.layout import Layout
from tools.benchmarks.measuring import KEV

BETAS, RATES = (0.0005, 0.005, 0.02, 0.05), (1e-6, 1e-5, 1e-4)
PAPERS = "num-eigenvoices=7:supervectors=ml:weight-prior=0"
ROWS = {
    "The papers' plain form": f"{PAPERS}:robust=false",
    "Their robust form": f"{PAPERS}:robust",
    "+ EV's mean term; KEV's norm": f"{PAPERS}:robust",
    "+ a prior on the weights": "num-eigenvoices=7:supervectors=ml:weight-prior=20:robust",
    "+ smoothed supervectors": "num-eigenvoices=7:weight-prior=20:robust",
    "+ all eigenvoices": "num-eigenvoices=1000:weight-prior=20:robust",
}


def kev(*words: object) -> None:
    done = subprocess.run([*KEV, *map(str, words)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)


def evaluate(systems: Sequence[str], train: Path, out: Path, *arguments: object) -> dict[str, Any]:
    methods = ",".join(dict.fromkeys(systems))
    kev("evaluate", "--beam=20", f"--methods={methods}", f"--train-data={train}", f"--output-dir={out}", *arguments)
    results: dict[str, Any] = json.loads((out / "results.json").read_text())
    return results


def leave_out(train: Path, work: Path, count: int) -> None:
    """A folder of the other speakers, and two lists of the left-out ones' utterances."""
    speakers = [line.split() for line in (train / "spk2utt").read_text().splitlines()]
    random = np.random.default_rng(0)
    left = [list(random.permutation(keys)) for _, *keys in speakers[::4]]
    (work / "adapt").write_text("".join(f"{key}\n" for keys in left for key in keys[:count]))
    (work / "scored").write_text("".join(f"{key}\n" for keys in left for key in keys[count:]))
    gone = {str(key) for keys in left for key in keys} | {one[0] for one in speakers[::4]}
    (work / "kept").mkdir(exist_ok=True)
    for path in (train / name for name in ("feats.scp", "cmvn.scp", "text", "utt2spk", "spk2utt")):
        lines = path.read_text().splitlines(keepends=True)
        (work / "kept" / path.name).write_text("".join(line for line in lines if line.split()[0] not in gone))


def without_mean(exp: Path, train: Path, work: Path) -> Path:
    """The papers' EV has no mean, so its eigenvoices must span the means themselves: PCA without centring."""
    path, silence = work / "ev.space", (exp / "graph/phones/silence.csl").read_text().strip()
    model = kaldi_kev.load_model(exp / "final.mdl")
    speakers = kaldi_kev.align_speakers(exp, train)
    kaldi_kev.train(model, speakers, method="ev", silence_phones=silence, supervectors="ml", num_eigenvoices=1000).save(
        path
    )
    space, inner = open_space(path), open_model(exp / "final.mdl")
    layout = Layout(acoustics_of(inner, space.silence_phones), space.arrays["units"])
    origin = layout.average(inner.gmm.means) / layout.scale
    whole = origin + space.arrays["mean"] + np.tensordot(space.arrays["coordinates"], space.arrays["voices"], 1)
    voices = np.linalg.svd(whole.reshape(len(whole), -1), full_matrices=False)[2][:7].reshape(7, *origin.shape)
    arrays = {"mean": -origin, "voices": voices, "coordinates": space.arrays["coordinates"][:, :7]}
    path = work / "no_mean.space"
    dataclasses.replace(space, stored={**space.arrays, **arrays}).save(path)
    return path


def main(exp: Path, train: Path, test: Path, work: Path, scored: Path, *lists: Path) -> None:
    work.mkdir(parents=True, exist_ok=True)
    leave_out(train, work, len(lists[0].read_text().split()) // len((test / "spk2utt").read_text().splitlines()))
    printed = [
        f"objective=printed:beta={beta}:learning-rate={rate}" for beta in (0.0005, 0.005, 0.05) for rate in RATES
    ]
    betas, (plain, robust, *_) = [f"beta={beta}" for beta in BETAS], ROWS.values()

    def choose(system: str, candidates: Sequence[str]) -> str:
        names = [f"{system}:{one}" for one in candidates]
        held = evaluate(names, work / "kept", work / "choice", exp, train, work / "scored", work / "adapt")
        rates = [held["conditions"][0]["systems"][name]["error"] for name in names]
        print(f"{system}: {(best := candidates[int(np.argmin(rates))])}", flush=True)
        return best

    kernel = [choose(f"kev:exact:{options}", printed) for options in (plain, robust)]
    kernel += [choose(f"kev:{robust}", betas)] * (len(ROWS) - 2)
    embedded, no_mean, table = choose(f"ekev:num-references=5:{robust}", betas), without_mean(exp, train, work), {}
    for number, (title, options) in enumerate(ROWS.items()):
        linear = f"ev:{options}" if number > 1 else f"ev:space={no_mean}:{options.partition('ml:')[2]}"
        table[title] = linear, f"kev:exact:{options}:{kernel[number]}", f"ekev:num-references=5:{options}:{embedded}"
    systems = [name for row in table.values() for name in row]
    results = evaluate(systems, train, work / "test", exp, test, scored, *lists)
    rows, words = results["conditions"][0]["systems"], np.array(results["words"])
    print(f"Unadapted: {results['unadapted']['error']:.2f}\n")
    print("| | EV | KEV | eKEV | KEV less EV | eKEV less EV |\n|---|---|---|---|---|---|")
    for title, names in table.items():
        first, *others = (np.array(rows[name]["speaker_errors"]) for name in names)
        cells = [f"{rows[name]['error']:.2f}" for name in names]
        for change, (low, high) in (rate_with_interval(own - first, words) for own in others):
            cells.append(f"{change:+.2f} [{low:+.2f}, {high:+.2f}]")
        print(f"| {title} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:])) if len(sys.argv) > 6 else sys.exit(__doc__)
