"""Time kaldi-kev beside Kaldi's programs. Run it inside a recipe folder, with Kaldi on PATH.

    benchmark.py EXP TRAIN-DATA TEST-DATA TEST-ALI-RSPEC ADAPT-LIST ONE-SENTENCE-LIST [REPEATS [METHOD]]

EXP is a delta system with alignments of TRAIN-DATA. Both sides read the same stored features
and posteriors, and write real files. They take turns, and each one's least CPU time counts.
With METHOD, such as gp, only its rows for `train` and `adapt` are made.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from measuring import KEV, Cost, measure, quickest

Command = Sequence[object]
SPACES = ("ev", "ekev", "ppca", "rsw", "gp")


def shell(pipeline: str) -> None:
    subprocess.run(["bash", "-o", "pipefail", "-c", pipeline], check=True, stderr=subprocess.DEVNULL)


def best_costs(jobs: Sequence[Sequence[Command]], repeats: int, by: str = "cpu") -> list[Cost]:
    """The quickest run of each job, which is one or more commands. The jobs take turns."""
    rounds = [[sum(map(measure, job), Cost(0, 0)) for job in jobs] for _ in range(repeats)]
    return quickest(rounds, by)


def compare(peer: str, theirs: Sequence[Command], ours: dict[str, Command], repeats: int) -> None:
    kaldi, *best = best_costs([theirs, *([command] for command in ours.values())], repeats)
    for name, cost in zip(ours, best, strict=True):
        cells = f"{cost.cpu:.2f} | {cost.megabytes:.0f} | {peer} | {kaldi.cpu:.2f} | {kaldi.megabytes:.0f}"
        print(f"| {name} | {cells} | {cost.cpu / kaldi.cpu:.2f} |", flush=True)


def prepare(exp: str, train: str, test: str, ali: str, lists: Sequence[str], work: Path) -> None:
    for name, data, source in (("train", train, f"ark:gunzip -c {exp}/ali.*.gz |"), ("test", test, ali)):
        shell(
            f"apply-cmvn $(cat {exp}/cmvn_opts) --utt2spk=ark:{data}/utt2spk scp:{data}/cmvn.scp scp:{data}/feats.scp "
            f"ark:- | add-deltas $(cat {exp}/delta_opts) ark:- ark,scp:{work}/{name}.ark,{work}/{name}.scp && "
            f"ali-to-post '{source}' ark:{work}/{name}.post"
        )
    # Not with kaldi_kev's readers: children would count NumPy's pages in this process as their own memory.
    owners = dict(line.split() for line in Path(test, "utt2spk").read_text().splitlines())
    for name, path in zip(("many", "one"), lists, strict=True):
        groups: dict[str, list[str]] = {}
        for key in sorted(Path(path).read_text().split()):
            groups.setdefault(owners[key], []).append(key)
        (work / name).write_text("".join(f"{speaker} {' '.join(keys)}\n" for speaker, keys in groups.items()))


def latency(model_path: str, work: Path) -> None:
    from kaldi_kev.cli.main import tune_process

    tune_process()
    import kaldi_kev
    from kaldi_kev import methods

    model = kaldi_kev.load_model(model_path)
    print("\n| Method | Median ms to adapt on one sentence, in a running process |\n|---|---|")
    for method in methods.REGISTRY:
        path = work / method.partition("-")[0]
        space = kaldi_kev.load_space(path) if path.exists() else None
        adapter, times = kaldi_kev.Adapter(model, space, method=method), []
        tables = f"scp:{work}/test.scp", f"ark:{work}/test.post"
        for speaker in list(kaldi_kev.read_speakers(model, *tables, spk2utt=f"ark:{work}/one")):
            start = time.perf_counter()
            adapter.adapt(speaker)
            times.append(time.perf_counter() - start)
        print(f"| `{method}` | {1000 * statistics.median(times):.1f} |")


def main(exp: str, train: str, test: str, ali: str, many: str, one: str, repeats: str = "3", method: str = "") -> None:
    with tempfile.TemporaryDirectory() as scratch:
        work, model, rounds = Path(scratch), f"{exp}/final.mdl", int(repeats)
        prepare(exp, train, test, ali, (many, one), work)
        silence = "--silence-phones=" + Path(exp, "graph/phones/silence.csl").read_text().strip()
        known = [f"--spk2utt=ark:{train}/spk2utt", model, f"scp:{work}/train.scp", f"ark,s,cs:{work}/train.post"]
        new = [f"--spk2utt=ark:{work}/many", model, f"scp:{work}/test.scp", f"ark,s,cs:{work}/test.post"]
        out = f"ark:{work}/out"
        print("| Ours | CPU, s | MB | Peer | CPU, s | MB | Ratio |\n|---|---|---|---|---|---|---|")

        spaces = (method,) if method else SPACES
        ours: dict[str, Command] = {"`acc-stats`": [*KEV, "acc-stats", *known, out]}
        if not method:
            compare("`gmm-acc-stats`", [["gmm-acc-stats", *known[1:], work / "acc"]], ours, rounds)

        basis = [
            ["gmm-basis-fmllr-accs", *known, work / "acc"],
            ["gmm-basis-fmllr-training", model, work / "basis", work / "acc"],
        ]
        ours = {
            f"`train`: `{name}`": [*KEV, "train", f"--method={name}", silence, *known, work / name] for name in spaces
        }
        compare("basis accumulation and training", basis, ours, 1)

        ours = {f"`adapt`: `{name}`": [*KEV, "adapt", f"--space={work / name}", *new, out] for name in spaces}
        if not method:
            ours["`adapt`: `krr`"] = [*KEV, "adapt", "--method=krr", silence, *new, out]
        compare(
            "`gmm-est-basis-fmllr`", [["gmm-est-basis-fmllr", *new[:2], work / "basis", *new[2:], out]], ours, rounds
        )
        if method:
            return

        ours = {"`adapt`: `map`": [*KEV, "adapt", "--method=map", *new, out]}
        compare("`gmm-adapt-map`", [["gmm-adapt-map", *new, out]], ours, rounds)

        print("\n| Command | One core, s | Two cores, s |\n|---|---|---|")
        for name, words in (
            ("`adapt`: `gp`", ["adapt", f"--space={work / 'gp'}", *new, out]),
            ("`adapt`: `krr`", ["adapt", "--method=krr", silence, *new, out]),
            ("`adapt`: `ev`", ["adapt", f"--space={work / 'ev'}", *new, out]),
            ("`train`: `gp`", ["train", silence, *known, work / "gp"]),
        ):
            commands = [[*KEV, words[0], f"--num-threads={cores}", *words[1:]] for cores in (1, 2)]
            alone, both = best_costs([[command] for command in commands], rounds, "seconds")
            print(f"| {name} | {alone.seconds:.2f} | {both.seconds:.2f} |", flush=True)
        measure([*KEV, "train", "--method=kev", silence, *known, work / "kev"])
        latency(model, work)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (7, 8, 9) else sys.exit(__doc__)
