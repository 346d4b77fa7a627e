"""The KEV papers' recogniser, small enough for a demonstration: whole-word HMMs, Viterbi-trained.

Each word has 16 states of one Gaussian. `sil` has three states, and `sp`, a short pause, one.
"""

from __future__ import annotations

import contextlib
import gzip
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from kaldi_kev.adapt.speaker_model import SpeakerModel, UtteranceScores
from kaldi_kev.audio.aligner.decoder import Decoder, SearchOptions
from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.audio.aligner.transcribed import align
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.outputs import make_folder
from kaldi_kev.core.progress import report
from kaldi_kev.core.stats import Speech, accumulate
from kaldi_kev.kaldi.folders.data import Utterance
from kaldi_kev.kaldi.fst import Fst, fst_bytes
from kaldi_kev.kaldi.mfcc_options import MfccOptions
from kaldi_kev.kaldi.models import AcousticModel
from kaldi_kev.kaldi.posteriors import write_alignment
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.kaldi.tables import serialise
from kaldi_kev.kaldi.transitions import Topology, Transitions
from kaldi_kev.kaldi.tree import PDF_CLASS, Table, Tree, write_tree

SIL, SP = 1, 2  # Word w is phone w + 2.
_LOOP_SCALE = 0.1  # mkgraph.sh's --self-loop-scale


def features_of(samples: Array, rate: int) -> Array:
    """Compute 12 MFCCs and the log energy, with Kaldi's defaults."""
    return FrontEnd(MfccOptions(sample_frequency=rate)).features(samples[None], rate)


class WholeWords:
    """Trains the KEV papers' digit recogniser: one HMM a word, and one Gaussian a state."""

    def __init__(self, words: Sequence[str]) -> None:
        self.words = list(words)
        self._lengths = {SIL: 3, SP: 1} | dict.fromkeys(range(SP + 1, SP + 1 + len(words)), 16)
        topology = Topology.left_to_right(self._lengths)
        states = [(phone, state) for phone, length in self._lengths.items() for state in range(length)]
        self._pdfs = {phone: [i for i, (own, _) in enumerate(states) if own == phone] for phone in self._lengths}
        # Pdf p has the transition-ids 2p + 1 (its self-loop) and 2p + 2.
        self.transitions = Transitions.initial(topology, [(*state, pdf) for pdf, state in enumerate(states)])

    def graph(self) -> Fst:
        """Build the decoding graph: silence, one or more words with optional pauses between them, and silence."""
        start, before, after, end = range(4)
        choice = float(np.log(len(self.words)))
        routes = [(start, SIL, before, 0, 0.0), (after, SP, before, 0, 0.7), (after, SIL, end, 0, 0.7)]
        routes += [(before, SP + word, after, word, choice) for word in range(1, len(self.words) + 1)]
        arcs, costs, size = [(after, 0, 0, 0.7, before)], -_LOOP_SCALE * self.transitions.log_probs, 4
        for source, phone, target, word, cost in routes:
            for pdf in self._pdfs[phone]:
                arcs.append((source, 2 * pdf + 2, word, cost + costs[2 * pdf + 2], size))
                arcs.append((size, 2 * pdf + 1, 0, costs[2 * pdf + 1], size))
                source, word, cost, size = size, 0, 0.0, size + 1
            arcs.append((source, 0, 0, 0.0, target))
        return Fst.from_arcs(arcs, size, start, end)

    def _evenly(self, features: Array, words: Sequence[int]) -> Array:
        """Make a first alignment, in which the words share the loud part evenly and silence has the rest."""
        energy = features[:, 0] - features[:, 0].max()
        loud = np.flatnonzero(energy > 0.6 * energy.min())
        spoken = [pdf for word in words for pdf in self._pdfs[SP + word]]
        spans = [(self._pdfs[SIL], loud[0]), (spoken, loud[-1] - loud[0]), (self._pdfs[SIL], len(features) - loud[-1])]
        return 1 + 2 * np.concatenate([np.array(pdfs)[np.arange(n) * len(pdfs) // max(n, 1)] for pdfs, n in spans])

    def _estimate(self, features: Mapping[str, Array], alignments: Mapping[str, Array]) -> Gmm:
        frames, ids = np.concatenate([features[key] for key in alignments]), np.concatenate(list(alignments.values()))
        size = len(self.transitions.tuples)
        means, variances = np.tile(frames.mean(axis=0), (size, 1)), np.tile(frames.var(axis=0), (size, 1))
        flat = Gmm.from_moments(np.arange(size + 1), np.ones(size), means, variances)
        stats = accumulate(flat, Speech.aligned(frames, self.transitions.pdf_of[ids]), squares=True)
        assert stats.squares is not None
        shift = stats.sums / stats.counts[:, None]
        means[stats.index] += shift
        variances[stats.index] = np.maximum(stats.squares / stats.counts[:, None] - shift**2, 0.01 * variances[0])
        pause, middle = self._pdfs[SP][0], self._pdfs[SIL][1]
        means[pause], variances[pause] = means[middle], variances[middle]  # Pauses are too rare to train on.
        return Gmm.from_moments(flat.bounds, flat.weights, means, variances)

    def train(self, utterances: Sequence[Utterance], folder: Path, iterations: int = 8) -> None:
        """Write an experiment folder: the model, its tree, its graph and the training alignments."""
        features = {one.key: one.features for one in utterances}
        numbers = {one.key: [self.words.index(word) + 1 for word in one.words or ()] for one in utterances}
        alignments = {key: self._evenly(features[key], numbers[key]) for key in sorted(features)}
        for iteration in range(iterations):
            gmm = self._estimate(features, alignments)
            if iteration:
                ids = np.concatenate(list(alignments.values()))
                self.transitions = self.transitions.trained(np.bincount(ids, minlength=len(self.transitions.log_probs)))
            decoder = Decoder(self.graph(), self.transitions, SearchOptions())
            scorer = SpeakerModel(gmm).log_likelihoods
            alignments = {}
            for key in sorted(features):
                if graph := decoder.paths_saying(numbers[key]):
                    with contextlib.suppress(BadUtteranceError):
                        alignments[key] = align(graph, UtteranceScores(scorer, features[key]), self.transitions).ids
            report("training", iteration + 1, iterations)
        self._write(folder, AcousticModel(self.transitions, gmm), alignments)

    def _write(self, folder: Path, model: AcousticModel, alignments: Mapping[str, Array]) -> None:
        make_folder(folder / "graph" / "phones")
        model.save(folder / "final.mdl")
        tree = Tree(1, 0, Table(0, (None, *(Table(PDF_CLASS, tuple(pdfs)) for pdfs in self._pdfs.values()))))
        archive = b"".join(encode(key) + b" " + serialise(write_alignment, ali) for key, ali in alignments.items())
        files: dict[str, bytes | str] = {
            "tree": serialise(write_tree, tree),
            "ali.1.gz": gzip.compress(archive, 1, mtime=0),
            "num_jobs": "1\n",
            "cmvn_opts": "--norm-means=false\n",
            "delta_opts": "--delta-order=0\n",
            "phones.txt": "".join(f"{name} {i}\n" for i, name in enumerate(["<eps>", "sil", "sp", *self.words])),
            "lexicon.txt": "".join(f"{word} {word}\n" for word in self.words),
            "graph/words.txt": "".join(f"{name} {i}\n" for i, name in enumerate(["<eps>", *self.words])),
            "graph/phones/silence.csl": f"{SIL}:{SP}\n",
            "graph/HCLG.fst": fst_bytes(self.graph()),
        }
        for name, content in files.items():
            write_file(folder / name, content)
