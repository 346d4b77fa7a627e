"""Print a topology of strictly left-to-right HMMs: topology.py PHONE-TO-STATES PHONES.TXT"""

import sys
from pathlib import Path

from preparation import read_pairs

lengths, numbers = (read_pairs(Path(name)) for name in sys.argv[1:])
print("<Topology>")
for size in sorted(set(map(int, lengths.values()))):
    phones = sorted(int(numbers[phone]) for phone, length in lengths.items() if int(length) == size)
    print("<TopologyEntry>\n<ForPhones>", " ".join(map(str, phones)), "</ForPhones>", sep="\n")
    for state in range(size):
        print(f"<State> {state} <PdfClass> {state} <Transition> {state} 0.75 <Transition> {state + 1} 0.25 </State>")
    print(f"<State> {size} </State>\n</TopologyEntry>")
print("</Topology>")
