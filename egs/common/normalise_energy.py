"""Take each utterance's peak from its log energy: normalise_energy.py FEATS.SCP NEW.ARK

FEATS.SCP is rewritten to point into the new archive.
"""

import sys

from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.tables import TableWriter, read_table
from kaldi_kev.kaldi.writer import Writer

script, archive = sys.argv[1:]
with TableWriter(f"ark,scp:{archive},{script}") as table:
    for key, stored in read_table(f"scp:{script}", read_features):
        features = stored.copy()
        features[:, 0] -= features[:, 0].max()
        table.write(key, Writer.matrix, features)
