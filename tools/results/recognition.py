"""What the trials share: a system with its speakers, cut into adaptation and scored speech, and its error rates."""

import argparse
import logging
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import kaldialign
import numpy as np

from kaldi_kev.adapt.speaker_model import Scorer, SpeakerModel
from kaldi_kev.audio.aligner.decoder import UNSCORED, DecodingGraph, SearchOptions
from kaldi_kev.core.arrays import Array
from kaldi_kev.evaluation.scores import rate_with_interval
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.folders.pipeline import Pipeline, cmvn_statistics
from kaldi_kev.kaldi.tables import pairs_as_text, read_dict, read_pairs


def arguments(description: str | None) -> argparse.ArgumentParser:
    """Make a parser of the arguments that every trial takes."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("exp", type=Path, help="an experiment folder, with graph/")
    parser.add_argument("data", type=Path, help="a data folder with features; reference speakers, to choose a setting")
    parser.add_argument("work", type=Path, help="a new folder")
    parser.add_argument("--lang", type=Path, default=Path("data/lang"))
    parser.add_argument("--speakers", type=int, default=16, help="how many, spread evenly over the folder's")
    parser.add_argument("--scored", type=Path, help="a list of utterances; by default the last ten of each speaker")
    parser.add_argument("--scales", default="0.04", help="acoustic scales; each condition is given at its best")
    parser.add_argument("--beam", type=float, default=9.0, help="at the first scale")
    return parser


class Trial:
    """The speakers of a data folder. Each has `scored` utterances, and `spare` ones to be adapted on."""

    def __init__(self, given: argparse.Namespace) -> None:
        logging.disable(logging.WARNING)
        self.exp, self.data = ExperimentFolder(given.exp), DataFolder(given.data)
        self.work, self.lang = given.work, given.lang
        self.scales, self._beam = [float(scale) for scale in given.scales.split(",")], given.beam
        self.graph = DecodingGraph(given.exp / "graph", self.exp)
        names = sorted(set(self.data.utt2spk.values()))
        self.speakers = names[:: max(len(names) // given.speakers, 1)][: given.speakers]
        keys = {name: [key for key, own in self.data.utt2spk.items() if own == name] for name in names}
        listed = set(given.scored.read_text().split()) if given.scored else None
        self.scored = {name: [key for key in own if key in (listed or own[-10:])] for name, own in keys.items()}
        self.spare = {name: [key for key in own if key not in self.scored[name]] for name, own in keys.items()}
        self.work.mkdir(parents=True, exist_ok=True)

    @property
    def words(self) -> Array:
        """The number of scored words of each speaker."""
        return np.array([sum(len(self.data.text[key]) for key in self.scored[name]) for name in self.speakers])

    @cached_property
    def _raw(self) -> dict[str, Array]:
        return read_dict(f"scp:{self.data.path / 'feats.scp'}", read_features)

    def corpus(self, name: str, keys: Sequence[str]) -> Path:
        """Write a data folder of some utterances. It has no CMVN statistics."""
        (folder := self.work / name).mkdir()
        for table in ("text", "utt2spk", "feats.scp"):
            rows = read_pairs(self.data.path / table)
            (folder / table).write_text(pairs_as_text({key: rows[key] for key in keys}))
        return folder

    def features(self, keys: Sequence[str], pipeline: Pipeline | None = None) -> dict[str, Array]:
        """Compute the features of some utterances of one speaker, normalised by their own mean."""
        cmvn = np.sum([cmvn_statistics(self._raw[key]) for key in keys], axis=0)
        return {key: (pipeline or self.exp.pipeline).apply(self._raw[key], cmvn) for key in keys}

    def mistakes(self, key: str, words: list[int]) -> int:
        """Count the errors of a hypothesis."""
        said = [word for word in self.graph.spell(words) if word not in UNSCORED]
        return int(kaldialign.edit_distance(self.data.text[key], said)["total"])

    def errors(self, speaker: str, scorer: Scorer, pipeline: Pipeline | None = None) -> Array:
        """Count a speaker's errors at each scale."""
        counts, features = np.zeros(len(self.scales)), self.features(self.scored[speaker], pipeline)
        for key in features:
            scores = scorer(features[key])
            for index, scale in enumerate(self.scales):
                search = SearchOptions(acoustic_scale=scale, beam=self._beam * scale / self.scales[0], max_active=3000)
                counts[index] += self.mistakes(key, self.graph.decoder.decode(scores, search).words)
        return counts

    def errors_of_folder(self, speaker: str, path: Path) -> Array:
        """Count the errors of a speaker's own experiment folder, read as `steps/decode.sh` reads it."""
        folder = ExperimentFolder(path)
        return self.errors(speaker, SpeakerModel(folder.final_model.gmm).log_likelihoods, folder.pipeline)

    def report(self, errors: Mapping[str, Sequence[Array]]) -> None:
        """Print each condition's error rate at its best scale, and its difference from the first condition."""
        first = None
        for name, by_speaker in errors.items():
            best = int(np.argmin(np.sum(by_speaker, axis=0)))
            own = np.array(by_speaker)[:, best]
            first = own if first is None else first
            change, (low, high) = rate_with_interval(own - first, self.words)
            rate = 100 * own.sum() / self.words.sum()
            print(f"{name:40}{rate:6.2f} at {self.scales[best]:g}  {change:+.2f} [{low:+.2f}, {high:+.2f}]", flush=True)
