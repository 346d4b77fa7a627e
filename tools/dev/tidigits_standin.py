"""Write synthetic speech in the layout of LDC93S10: tidigits_standin.py OUT-DIR SPEAKERS-A-SIDE UTTERANCES

It only tests that egs/tidigits reads that layout, and the recipe reports no figures from it. As on the corpus's
various releases, some names are in upper case and some files are compressed.
"""

import itertools
import string
import sys
from pathlib import Path

import numpy as np
from sphere import sphere

from kaldi_kev.evaluation.demo.synthesis import DIGITS, GROUPS, Synthesiser, Voice

RATE = 20000
LETTERS = "oz123456789"  # for DIGITS

folder, speakers, utterances = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
synthesiser, random = Synthesiser(), np.random.default_rng(0)
names = map("".join, itertools.product(string.ascii_lowercase, repeat=2))
for part, number in itertools.product(("train", "test"), range(speakers)):
    group = GROUPS[number % len(GROUPS)]
    case = str.upper if group in ("boy", "girl") else str.lower
    home, voice = folder / case(f"tidigits/{part}/{group}/{next(names)}"), Voice.draw(group, random)
    home.mkdir(parents=True)
    strings: dict[str, list[str]] = {}
    while len(strings) < utterances:
        digits = random.integers(len(DIGITS), size=(1, 2, 3, 4, 5, 5, 7, 7)[len(strings) % 8])
        take = "ab"[random.choice(2)]
        strings["".join(LETTERS[digit] for digit in digits) + take] = [DIGITS[digit] for digit in digits]
    for index, (name, words) in enumerate(strings.items()):
        samples = synthesiser.speak(voice, words, RATE, random)
        (home / case(f"{name}.wav")).write_bytes(sphere(samples, RATE, compressed=index % 8 == 0))
(folder / "SYNTHETIC").write_text("Synthetic speech in the layout of TIDIGITS. It is not TIDIGITS.\n")
