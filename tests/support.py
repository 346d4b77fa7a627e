"""Sample files, and a small generated world in which the true speakers are known."""

import dataclasses
import re
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

import kaldi_kev
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.labelling import Labelled, Labeller
from kaldi_kev.adapt.repeats import RawSpeech
from kaldi_kev.adapt.space import acoustics_of
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.tuning import TUNED
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.stats import Speech
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.fst import fst_bytes, read_fst
from kaldi_kev.kaldi.models import AcousticModel, read_gmm
from kaldi_kev.kaldi.streams import read_object
from kaldi_kev.kaldi.tables import TableWriter, read_dict
from kaldi_kev.kaldi.transitions import Topology, Transitions
from kaldi_kev.methods.layout import Layout

ROOT = Path(__file__).resolve().parent.parent
FILES = ROOT / "tests/data/kaldi-files"
RELEASED = ROOT / "tests/data/released"
SPEECH = ROOT.parent / "shared/speech"

# The arguments of `adapt` for exp/tri1 and data/test, from inside FILES.
MODEL, FEATS, POST = "exp/tri1/final.mdl", "ark:expected/tri1.feats.ark", "ark:formats/post.ark"
SPK2UTT, SILENCE = "--spk2utt=ark:data/test/spk2utt", "--silence-phones=1:2:3:4:5"
ALI, SPACE = "ark:formats/ali.ark", "../released/v1.ev.space"
PROGRAM = [sys.executable, "-m", "kaldi_kev"]


def capped(limit, size):
    return lambda: (signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.setrlimit(limit, (size, size)))


def matrices(rspecifier):
    return read_dict(str(rspecifier), read_features)


def models(path):
    return read_dict(f"ark:{path}", read_gmm)


def write_table(wspecifier, write, entries):
    with TableWriter(wspecifier) as table:
        for key, value in entries.items():
            table.write(key, write, value)
    return wspecifier


class World:
    """Phone 1 is silence. Speakers differ along `rank` directions, and by `noise` in every mean."""

    def __init__(self, phones=6, mixtures=2, dim=5, rank=2, noise=0.0, scale=1.0, seed=0):
        self.random = random = np.random.default_rng(seed)
        triples = [(phone, state, 3 * (phone - 1) + state) for phone in range(1, phones + 1) for state in range(3)]
        transitions = Transitions.initial(Topology.left_to_right(dict.fromkeys(range(1, phones + 1), 3)), triples)
        size = len(triples) * mixtures
        self.deviations = scale * random.uniform(0.7, 1.4, (size, dim))
        means = scale * random.normal(0, 4, (size, dim))
        self.gmm = Gmm.from_moments(
            np.arange(0, size + 1, mixtures), np.full(size, 1 / mixtures), means, self.deviations**2
        )
        self.model = AcousticModel(transitions, self.gmm)
        self.speech = np.arange(size) >= 3 * mixtures
        self.directions = 0.5 * random.normal(size=(rank, size, dim)) * self.deviations * self.speech[:, None]
        self.noise = noise
        self.acoustics = acoustics_of(self.model, [1])
        self.layout = Layout(self.acoustics, self.acoustics.units("none", with_silence=False))

    def offsets(self):
        own = self.noise * self.random.normal(size=self.deviations.shape) * self.deviations * self.speech[:, None]
        return np.tensordot(self.random.normal(size=len(self.directions)), self.directions, 1) + own

    def utterance(self, offsets, frames):
        gaussians = self.random.integers(len(offsets), size=frames)
        noise = self.deviations[gaussians] * self.random.normal(size=(frames, offsets.shape[1]))
        return (self.gmm.means + offsets)[gaussians] + noise, 1 + 2 * self.gmm.pdf_of[gaussians]

    def speaker(self, offsets, frames, name="new", utterances=1):
        speaker = LabelledSpeech(self.model, name)
        for _ in range(utterances):
            speaker.add(*self.utterance(offsets, frames // utterances))
        return speaker

    def references(self, count=16, frames=2000):
        return [self.speaker(self.offsets(), frames, f"s{i:02}", utterances=20) for i in range(count)]

    def miss(self, model, offsets):
        """The squared error left in the speech means, as a share of the unadapted model's."""
        errors = ((model.means - self.gmm.means - offsets) / self.deviations)[self.speech]
        return np.square(errors).sum() / np.square(offsets / self.deviations).sum()


class Supplied(Labeller):
    """Labelled utterances, as a front end supplies them. `raw` are their raw features, with one `transcript`."""

    def __init__(self, utterances, raw=(), transcript=1):
        self.utterances, self._raw, self._transcript = list(utterances), raw, transcript
        super().__init__({key: len(one.features) for key, one in enumerate(self.utterances)})

    def label(self, speaker, key, fit):
        return Labelled(self.utterances[key])

    def raw(self, key):
        return RawSpeech.stored(self._raw[key]), self._transcript


def grown(profile, speech, transcript=1, kind=None):
    """Add raw features with their alignments to a profile, and return its remarks."""
    pdf_of, speech = profile.system.si_model.transitions.pdf_of, list(speech)
    own = Supplied([Speech.aligned(raw, pdf_of[ids]) for raw, ids in speech], [raw for raw, _ in speech], transcript)
    remarks = profile.receive(own, kind or {})
    profile.keep(own, own.label_chunk(AdaptingSpeaker(profile.system, profile.name), own.frames))
    return remarks


def finite_differences(function, point, step):
    return np.array(
        [(function(point + step * unit) - function(point - step * unit)) / (2 * step) for unit in np.eye(len(point))]
    )


class PublicWorld(World):
    """The same, for tests of the public API."""

    def __init__(self, **sizes):
        super().__init__(**sizes)
        self.model = kaldi_kev.Model(self.model)

    def speaker(self, offsets, frames, name="new", utterances=1):
        speaker = kaldi_kev.Speaker(self.model, name)
        for _ in range(utterances):
            speaker.add(*self.utterance(offsets, frames // utterances))
        return speaker


def demo(folder):
    small = ["--num-train-speakers=12", "--num-test-speakers=4", "--num-utterances=12"]
    return subprocess.run([*PROGRAM, "demo", *small, folder], capture_output=True, text=True, check=True).stdout


def edit(path, old, new):
    """Replace a regular expression in a text file."""
    text, count = re.subn(old, new, Path(path).read_text(), flags=re.MULTILINE)
    assert count
    Path(path).write_text(text)


def enlarge(graph):
    """Make a tiny graph count as a large one, by states that no path reaches."""
    fst = read_object(Path(graph, "HCLG.fst"), read_fst)
    finals = np.pad(fst.finals, (0, TUNED.large_graph), constant_values=np.inf)
    Path(graph, "HCLG.fst").write_bytes(fst_bytes(dataclasses.replace(fst, finals=finals)))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def visible(folder):
    """The contents of a folder's files, but for the hidden ones, by their paths from there."""
    found = {str(path.relative_to(folder)): content for path, content in contents(folder).items()}
    return {name: content for name, content in found.items() if not re.search(r"(^|/)\.", name)}


def floats(random, *shape):
    return (random.normal(size=shape) * 10.0 ** random.integers(-3, 4)).astype(np.float32)
