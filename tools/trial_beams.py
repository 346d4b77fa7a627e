"""What a narrower alignment beam saves, and what it loses: `kev/align.sh` at several values of `--beam`.

Run it in a recipe folder that has kev/, on reference speakers. Each beam is compared with the first.
"""

import argparse
from pathlib import Path

import numpy as np
from measuring import measure

from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.tables import read_dict

parser = argparse.ArgumentParser(description=__doc__)
for name in ("data", "lang", "exp", "work"):
    parser.add_argument(name, type=Path)
parser.add_argument("--beams", nargs="+", default=["100", "30", "24", "20", "15"])
given = parser.parse_args()
phone_of, widest = ExperimentFolder(given.exp).final_model.transitions.phone_of, None

print("Beam, CPU seconds, and percent of frames that get another phone:")
for beam in given.beams:
    out = given.work / beam
    cost = measure(["kev/align.sh", "--nj", 1, "--beam", beam, given.data, given.lang, given.exp, out])
    phones = phone_of[np.concatenate(list(read_dict(f"ark:{out}/ali.1.gz", read_alignment).values()))]
    widest = phones if widest is None else widest
    print(f"{beam:>5}{cost.cpu:7.1f}{100 * np.mean(phones != widest):7.2f}", flush=True)
