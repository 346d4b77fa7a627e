"""The eKEV paper's two ratios: how many times faster eKEV adapts and decodes than exact KEV.

    kernel_speed.py EXP KEV-SPACE EKEV-SPACE FEATS-RSPEC ALI-RSPEC UTT2SPK SCORED-LIST ADAPT-LIST...

Adaptation is timed in this process, from frames to model. Decoding is timed as Kaldi pipelines,
in processor seconds, on some of the scored utterances; Kaldi's programs must be on PATH.
The output is JSON.
"""

import json
import os
import resource
import shlex
import subprocess
import sys
import tempfile
import time

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import kaldi_kev
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.streams import read_lines
from kaldi_kev.kaldi.tables import TableWriter, by_speaker, read_dict, read_pairs, write_pairs
from kaldi_kev.kaldi.writer import Writer

SPEAKERS = 8
KERNEL_VALUES = 3e9  # Exact decoding gets about this much work, so that start-up does not count.


def processor_seconds(pipeline: str) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(["bash", "-o", "pipefail", "-c", pipeline], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main(exp: str, kev: str, ekev: str, feats: str, ali: str, utt2spk: str, scored: str, *lists: str) -> None:
    model, owners = kaldi_kev.load_model(f"{exp}/final.mdl"), read_pairs(utt2spk)
    features, alignments = read_dict(feats, read_features), read_dict(ali, read_alignment)
    spaces = [kaldi_kev.load_space(path) for path in (kev, ekev)]
    # Exact KEV needs no pre-image, so it gets the cheapest.
    adapters = [kaldi_kev.Adapter(model, spaces[0], pre_image_iters=0), kaldi_kev.Adapter(model, spaces[1])]
    ratios = []
    for path in lists:
        groups = list(by_speaker([key for key in read_lines(path) if key in alignments], owners).items())[:SPEAKERS]
        seconds = [0.0, 0.0]
        results: list[dict[str, kaldi_kev.Adaptation]] = [{}, {}]
        for repeat in range(2):  # The first round loads SciPy and the spaces' pages.
            for which, adapter in enumerate(adapters):
                start = time.process_time()
                for name, keys in groups:
                    speaker = kaldi_kev.Speaker(model, name)
                    for key in keys:
                        speaker.add(features[key], alignments[key])
                    results[which][name] = adapter.adapt(speaker)
                seconds[which] += repeat * (time.process_time() - start)
        ratios.append(round(seconds[0] / seconds[1], 2))

    with tempfile.TemporaryDirectory() as scratch:
        budget = KERNEL_VALUES / (len(spaces[0].speakers) * len(model.means))
        with TableWriter(f"ark:{scratch}/feats") as table:
            for key in sorted(key for key in read_lines(scored) if owners[key] in results[0]):
                if budget > 0:
                    table.write(key, Writer.matrix, features[key])
                    budget -= len(features[key])
        with TableWriter(f"ark:{scratch}/weights") as table:
            for name, result in results[0].items():
                assert result.weights is not None
                table.write(name, Writer.vector, result.weights)
        kaldi_kev.save_models(f"ark:{scratch}/models", {name: result.model for name, result in results[1].items()})
        write_pairs(f"{scratch}/utt2spk", owners)
        mdl, graph, here = (shlex.quote(path) for path in (f"{exp}/final.mdl", f"{exp}/graph/HCLG.fst", scratch))
        who, search = f"--utt2spk=ark:{here}/utt2spk", "--max-active=7000 --beam=13 --lattice-beam=1"
        exact = processor_seconds(
            f"{shlex.quote(sys.executable)} -m kaldi_kev compute-likes {who} {mdl} {shlex.quote(kev)} "
            f"ark:{here}/weights ark:{here}/feats ark:- | "
            f"latgen-faster-mapped {search} {mdl} {graph} ark:- ark:/dev/null"
        )
        plain = processor_seconds(
            f"gmm-latgen-map {who} {search} {mdl} ark:{here}/models {graph} ark:{here}/feats ark:/dev/null"
        )
    print(json.dumps({"adaptation": ratios, "decoding": round(exact / plain, 2)}))


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 8 else sys.exit(__doc__)
