"""Print a topology of strictly left-to-right HMMs: topology.py PHONE-TO-STATES PHONES.TXT"""

import sys

from kaldi_kev.kaldi.folders import read_pairs
from kaldi_kev.kaldi.tables import serialise
from kaldi_kev.kaldi.topology import Topology, write_topology

lengths, numbers = map(read_pairs, sys.argv[1:])
topology = Topology.left_to_right({int(numbers[phone]): int(length) for phone, length in lengths.items()})
sys.stdout.buffer.write(serialise(write_topology, topology, binary=False))
