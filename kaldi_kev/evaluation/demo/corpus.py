"""Makes the demo's synthetic corpus: data folders, a recording of each new speaker, and a recogniser trained on it.

The recogniser is the KEV papers', with whole-word HMMs and Viterbi training. Each word has 16 states of one Gaussian.
`sil` has three states, and `sp`, a short pause, one.
"""

from __future__ import annotations

import contextlib
import gzip
import io
import logging
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from kaldi_kev.adapt.speaker_model import SpeakerModel, UtteranceScores
from kaldi_kev.audio.aligner.decoder import Decoder
from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.audio.aligner.transcribed import align
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.outputs import make_folder
from kaldi_kev.core.progress import tracked
from kaldi_kev.core.stats import Speech, accumulate
from kaldi_kev.evaluation.demo.synthesis import DIGITS, GROUPS, Synthesiser, Voice
from kaldi_kev.kaldi.folders.data import Utterance, write_data_folder
from kaldi_kev.kaldi.fst import Fst, fst_bytes
from kaldi_kev.kaldi.mfcc_options import MfccOptions
from kaldi_kev.kaldi.models import AcousticModel
from kaldi_kev.kaldi.posteriors import write_alignment
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.kaldi.tables import serialise
from kaldi_kev.kaldi.transitions import Topology, Transitions
from kaldi_kev.kaldi.tree import PDF_CLASS, Table, Tree, write_tree

logger = logging.getLogger(__name__)

_RATE = 8000
_SIL = 1
_SP = 2  # Word w is phone w + 2.
_LENGTHS = dict(enumerate([3, 1] + [16] * len(DIGITS), 1))  # each phone's number of states
_STATES = [(phone, state) for phone, length in _LENGTHS.items() for state in range(length)]  # of each pdf
_PDFS = {phone: [pdf for pdf, (own, _) in enumerate(_STATES) if own == phone] for phone in _LENGTHS}
_LOOP_SCALE = 0.1  # mkgraph.sh's --self-loop-scale
_ITERATIONS = 8


def _graph(transitions: Transitions) -> Fst:
    """Build the decoding graph: silence, one or more words with optional pauses between them, and silence."""
    start, before, after, end = range(4)
    routes = [(start, _SIL, before, 0, 0.0), (after, _SP, before, 0, 0.7), (after, _SIL, end, 0, 0.7)]
    routes += [(before, _SP + word, after, word, math.log(len(DIGITS))) for word, _ in enumerate(DIGITS, 1)]
    arcs, costs, size = [(after, 0, 0, 0.7, before)], -_LOOP_SCALE * transitions.log_probs, 4
    for source, phone, target, word, cost in routes:
        for pdf in _PDFS[phone]:
            loop, onward = 2 * pdf + 1, 2 * pdf + 2  # its transition-ids
            arcs += [(source, onward, word, cost + costs[onward], size), (size, loop, 0, costs[loop], size)]
            source, word, cost, size = size, 0, 0.0, size + 1
        arcs.append((source, 0, 0, 0.0, target))
    return Fst.from_arcs(arcs, size, start, end)


def _evenly(features: Array, words: Sequence[int]) -> Array:
    """Make a first alignment, in which the words divide the loud part evenly and silence has the rest."""
    energy = features[:, 0] - features[:, 0].max()
    first, last = np.flatnonzero(energy > 0.6 * energy.min())[[0, -1]]
    spoken = [pdf for word in words for pdf in _PDFS[_SP + word]]
    spans = [(_PDFS[_SIL], first), (spoken, last - first), (_PDFS[_SIL], len(features) - last)]
    return 1 + 2 * np.array([pdfs[frame * len(pdfs) // length] for pdfs, length in spans for frame in range(length)])


def _estimate(frames: Array, pdfs: Array) -> Gmm:
    """Fit one Gaussian to the frames of each pdf. One that has none gets that of all the frames."""
    size = len(_STATES)
    means, variances = np.tile(frames.mean(axis=0), (size, 1)), np.tile(frames.var(axis=0), (size, 1))
    flat = Gmm.from_moments(np.arange(size + 1), np.ones(size), means, variances)
    stats = accumulate(flat, Speech.aligned(frames, pdfs), squares=True)
    assert stats.squares is not None
    shift = stats.sums / stats.counts[:, None]
    means[stats.index] += shift
    variances[stats.index] = np.maximum(stats.squares / stats.counts[:, None] - shift**2, 0.01 * variances[0])
    pause, middle = _PDFS[_SP][0], _PDFS[_SIL][1]
    means[pause], variances[pause] = means[middle], variances[middle]  # Pauses are too rare to train on.
    return Gmm.from_moments(flat.bounds, flat.weights, means, variances)


def _symbols(*names: str) -> str:
    return "".join(f"{name} {number}\n" for number, name in enumerate(["<eps>", *names]))


def _train_whole_words(utterances: Sequence[Utterance], folder: Path) -> None:
    """Train the recogniser, and write its experiment folder: the model, tree, graph and training alignments."""
    features = {one.key: one.features for one in utterances}
    numbers = {one.key: [DIGITS.index(word) + 1 for word in one.words or ()] for one in utterances}
    alignments = {key: _evenly(features[key], numbers[key]) for key in sorted(features)}
    topology = Topology.left_to_right(_LENGTHS)
    transitions = Transitions.initial(topology, [(*state, pdf) for pdf, state in enumerate(_STATES)])
    for iteration in tracked("training", range(_ITERATIONS)):
        ids = np.concatenate(list(alignments.values()))
        gmm = _estimate(np.concatenate([features[key] for key in alignments]), transitions.pdf_of[ids])
        if iteration:
            transitions = transitions.trained(np.bincount(ids, minlength=len(transitions.log_probs)))
        decoder, scorer = Decoder(_graph(transitions), transitions), SpeakerModel(gmm).log_likelihoods
        alignments = {}
        for key in sorted(features):
            if graph := decoder.paths_saying(numbers[key]):
                with contextlib.suppress(BadUtteranceError):
                    alignments[key] = align(graph, UtteranceScores(scorer, features[key]), transitions).ids

    make_folder(folder / "graph/phones")
    AcousticModel(transitions, gmm).save(folder / "final.mdl")
    tree = Tree(1, 0, Table(0, (None, *(Table(PDF_CLASS, tuple(pdfs)) for pdfs in _PDFS.values()))))
    archive = b"".join(encode(key) + b" " + serialise(write_alignment, ali) for key, ali in alignments.items())
    files: dict[str, bytes | str] = {
        "tree": serialise(write_tree, tree),
        "ali.1.gz": gzip.compress(archive, 1, mtime=0),
        "num_jobs": "1\n",
        "cmvn_opts": "--norm-means=false\n",
        "delta_opts": "--delta-order=0\n",
        "phones.txt": _symbols("sil", "sp", *DIGITS),
        "lexicon.txt": "".join(f"{word} {word}\n" for word in DIGITS),
        "graph/words.txt": _symbols(*DIGITS),
        "graph/phones/silence.csl": f"{_SIL}:{_SP}\n",
        "graph/HCLG.fst": fst_bytes(_graph(transitions)),
    }
    for name, content in files.items():
        write_file(folder / name, content)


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
            _train_whole_words(utterances, folder / "exp")
    write_file(folder / "exp" / "mfcc.conf", f"--sample-frequency={_RATE}\n")
