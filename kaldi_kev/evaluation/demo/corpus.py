"""The demo's synthetic speech: data folders, a model, and a few recordings of each new speaker."""

from __future__ import annotations

import io
import logging
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.outputs import make_folder
from kaldi_kev.core.progress import tracked
from kaldi_kev.evaluation.demo import digits
from kaldi_kev.evaluation.demo.synthesis import DIGITS, GROUPS, Synthesiser, Voice
from kaldi_kev.kaldi.folders.data import Utterance, write_data_folder
from kaldi_kev.kaldi.mfcc_options import MfccOptions
from kaldi_kev.kaldi.streams import write_file

logger = logging.getLogger(__name__)

_RATE = 8000


def _write_recording(stem: Path, samples: Array, words: list[str]) -> None:
    content = io.BytesIO()
    wavfile.write(content, _RATE, samples)
    make_folder(stem.parent)
    write_file(stem.with_suffix(".wav"), content.getvalue())
    write_file(stem.with_suffix(".lab"), " ".join(words).capitalize() + ".\n")


def write_corpus(folder: Path, speakers: dict[str, int], count: int, enrolment: int) -> None:
    """Write the corpus and a model. Each voice says `count` utterances; a test voice first `enrolment` of 5 digits."""
    synthesiser, random = Synthesiser(), np.random.default_rng(0)
    front_end = FrontEnd(MfccOptions(sample_frequency=_RATE))  # 12 MFCCs and the log energy: Kaldi's defaults
    for part, voices in speakers.items():
        utterances = []
        for number in tracked(f"{part} voices", range(voices)):
            group = GROUPS[number % len(GROUPS)]
            speaker, voice = f"{part}{number:03}", Voice.draw(group, random)
            traits = {"gender": "m" if group in ("man", "boy") else "f"}
            for index in range(count):
                length = 5 if part == "test" and index < enrolment else random.integers(1, 8)
                words = random.choice(DIGITS, length).tolist()
                samples = synthesiser.speak(voice, words, _RATE, random)
                features = front_end.features(samples[None], _RATE)
                if part == "test" and not index:
                    _write_recording(folder / "recordings" / speaker / "digits", samples, words)
                utterances.append(Utterance(f"{speaker}-{index:03}", speaker, features, words, traits))
        write_data_folder(folder / "data" / part, utterances)
        if part == "train":
            logger.info("Training whole-word models on %d synthetic voices", voices)
            digits.train_whole_words(utterances, folder / "exp")
    write_file(folder / "exp" / "mfcc.conf", f"--sample-frequency={_RATE}\n")
