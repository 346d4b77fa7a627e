"""Write data/lang for whole words, each of which is one phone. run.sh compiles the FSTs."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from preparation import LOCAL, write_lines

LANG = Path("data/lang")


def write_lang(words: Sequence[str], states: int, silences: Mapping[str, int], pause: float) -> None:
    """`silences` gives those phones' states. The first is the word <sil>; the last has the chance `pause` at a gap."""
    sizes = {**silences, **dict.fromkeys(words, states)}
    phone_of = {"<sil>": next(iter(silences)), **dict(zip(words, words, strict=True))}
    for name, symbols in (("phones.txt", sizes), ("words.txt", phone_of)):
        write_lines(LANG / name, (f"{symbol} {number}" for number, symbol in enumerate(["<eps>", *symbols])))
    write_lines(LANG / "phones/silence.csl", [":".join(str(1 + number) for number in range(len(silences)))])
    write_lines(LOCAL / "states", (f"{phone} {size}" for phone, size in sizes.items()))
    # A gap leads from state 0 to state 1, and a word back again.
    arcs = [f"0 1 <eps> <eps> {-math.log(1 - pause):.6f}"]
    if pause:
        arcs.append(f"0 1 {list(silences)[-1]} <eps> {-math.log(pause):.6f}")
    write_lines(LOCAL / "lexicon.txt", [*arcs, *(f"1 0 {phone} {word}" for word, phone in phone_of.items()), "1"])
