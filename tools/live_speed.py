"""What `transcribe` costs as a speaker goes on talking: live_speed.py MODEL LANG-DIR MFCC-CONFIG GRAPH-DIR DATA-DIR

The first 105 recordings of DATA-DIR are given as one speaker's. The model is adapted again only now and then, so each
figure is a mean over the utterances around the one named.
"""

import os
import sys
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import soundfile

import kaldi_kev
from kaldi_kev.kaldi.tables import read_pairs


def main(model: str, lang: str, config: str, graph: str, data: str) -> None:
    speaker, costs = kaldi_kev.load_system(model, lang=lang, mfcc_config=config, graph=graph).speaker(), []
    for path in list(read_pairs(Path(data, "wav.scp")).values())[:105]:
        start = time.process_time()
        speaker.transcribe(path)
        costs.append((time.process_time() - start, soundfile.info(path).duration))
    for name, part in (("5th", slice(2, 7)), ("100th", slice(95, 105))):
        cpu, seconds = np.array(costs[part]).T
        print(f"{name}: {cpu.mean():.2f} s of CPU, at most {cpu.max():.2f}, for {seconds.mean():.1f} s of speech")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 6 else sys.exit(__doc__)
