"""What the engine asks of a method, beyond the public class: the same work on sparse statistics, and its needs."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.options import Rules, option, unused_in
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import tracked
from kaldi_kev.core.scratch import Stack
from kaldi_kev.core.stats import Speech, Stats, accumulate, total
from kaldi_kev.methods.layout import Acoustics, Evidence, Layout
from kaldi_kev.methods.method import Method

R = TypeVar("R")
Learned = dict[str, Array | Stack]

UNSUPERVISED_HELP = "The labels come from a first pass, so take care not to memorise them"
FAINT = 0.02  # frames: a Gaussian with fewer is left out, since it costs time and tells nothing


@dataclass(frozen=True)
class Situation:
    """A method's options and what it has to work with, which decide whether some of those options do anything."""

    options: Any
    acoustics: Acoustics
    has_space: bool = True
    has_frames: bool = True  # and not only their statistics

    def unused(self) -> Rules:
        return unused_in(self.options, self)


def without_space(run: Situation) -> str:
    return "" if run.has_space else "there is no speaker space"


def without_silence(run: Situation) -> str:
    return "" if run.acoustics.silent.any() else "no phone is named as silence; give --silence-phones"


def without_mixtures(run: Situation) -> str:
    return "" if run.acoustics.gmm.has_mixtures else "each state has one Gaussian"


def without_iterations(run: Situation) -> str:
    return without_mixtures(run) if run.has_frames else "another iteration needs the frames, not only their statistics"


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings that every method has."""

    num_iters: int = option(
        1,
        "EM iterations; each divides the frames of a state among its Gaussians anew",
        least=1,
        most=100,
        ignored=without_iterations,
    )
    unsupervised: bool = option(
        False, UNSUPERVISED_HELP, ignored=lambda _: "this method treats the labels of a first pass like any others"
    )

    def units(self, acoustics: Acoustics) -> Array:
        """Give each Gaussian its row of the supervector, or -1 if it is not adapted."""
        return acoustics.units("none", with_silence=True)


@dataclass(frozen=True, kw_only=True)
class SpaceOptions(Options):
    """The settings of every method that learns from reference speakers."""

    supervectors: str = option(
        "smooth",
        "How reference speakers' means are estimated; smooth shares evidence across Gaussians",
        training=True,
        choices=("smooth", "map", "ml"),
        ignored=without_space,
    )
    supervector_tau: float = option(
        10.0,
        "Prior frames for --supervectors=map",
        training=True,
        above=0,
        only_with={"supervectors": "map"},
        ignored=without_space,
    )
    adapt_silence: bool = option(False, "Put silence into the supervector too", training=True, ignored=without_silence)
    tie: str = option("none", "Gaussians that move together", training=True, choices=("none", "phone-state"))

    def units(self, acoustics: Acoustics) -> Array:
        return acoustics.units(self.tie, with_silence=self.adapt_silence)


@dataclass(frozen=True)
class References:
    """The reference speakers. Their statistics may be on disk, so they are fetched one by one."""

    names: Sequence[str]
    parts: Callable[[int], Sequence[Stats]]  # from disjoint sets of utterances
    threads: int = 1
    supervectors: Stack | None = None  # once they have been estimated
    are_models: bool = False  # whether the statistics only stand for speaker-dependent models

    def __len__(self) -> int:
        return len(self.names)

    def map(self, task: str, function: Callable[[Stats], R]) -> Iterator[R]:
        """Apply `function` to each speaker's whole statistics, in order. `task` names the progress bar."""
        results = ordered_map(lambda i: function(total(self.parts(i))), range(len(self)), self.threads)
        return tracked(task, results, len(self))


@dataclass(frozen=True)
class Update:
    """What a method makes of one speaker's statistics."""

    offsets: Array  # (G, D) float32: how far each mean moves
    weights: Array | None = None  # the speaker's coordinates, where the method has any
    gmm: Gmm | None = None  # the model whose means move, if the method changes its weights or variances


def with_si_weight(weights: Array, size: int, *, robust: bool) -> Array:
    """Check a speaker's `size` weights, and return [weights, SI weight]. Only a robust form takes the last."""
    if weights.shape != (size,) and not (robust and weights.shape == (size + 1,)):
        more = ", with or without the SI model's weight after them" if robust else ""
        raise KevError(f"the weights have shape {weights.shape}; give {size} numbers{more}")
    return np.append(weights, 0)[: size + 1]


OptionsT = TypeVar("OptionsT", bound=Options)


class EngineMethod(Method, ABC, Generic[OptionsT]):
    """A method that works on just the Gaussians that were seen: `update` is its `adapt`, and `learn` its `train`."""

    options: OptionsT
    takes_space: ClassVar[bool] = False
    needs_space: ClassVar[bool] = False
    uses_silence: ClassVar[bool] = False  # whether silence alone is enough to adapt on
    is_kaldis: ClassVar[bool] = False  # whether Kaldi has it too, so that its means alone must equal Kaldi's
    weights_speakers: ClassVar[bool] = False  # whether each weight is that of a reference speaker, not an eigenvoice
    # The options with which a SAT system's second space is trained, which only corrects what a transform leaves.
    second_space: ClassVar[Mapping[str, object]] = {}

    def __init__(self, acoustics: Acoustics, options: OptionsT, learned: Mapping[str, Array]) -> None:
        super().__init__(acoustics, options, learned)
        self.acoustics = acoustics
        self.gmm = acoustics.gmm
        self.prepare()

    @classmethod
    def learn(cls, layout: Layout, references: References, options: OptionsT) -> Learned:
        """Learn the arrays of the space. For `Space` and its picture, they include `eigenvalues` and `coordinates`."""
        raise NotImplementedError

    @classmethod
    def training(cls) -> object:
        """Give what trains the method. Methods that have the same can use each other's spaces."""
        return inspect.getattr_static(cls, "learn")

    def adapt(self, counts: Array, sums: Array) -> Array:
        stats = Stats.centred(self.gmm, np.arange(len(counts)), counts, sums, None)
        return self.means + self.update(stats, None).offsets

    @property
    def needs_squares(self) -> bool:
        return False

    @property
    def needs_frames(self) -> bool:
        """Whether the frames themselves give another result than their sums do."""
        return self.iterations > 1

    def learned(self, name: str, *shape: int | None) -> Array:
        """Fetch an array of the space, and check its shape, in which None stands for any size."""
        found = self.space.get(name)
        if (
            found is None
            or found.ndim != len(shape)
            or any(n not in (None, m) for n, m in zip(shape, found.shape, strict=True))
        ):
            raise KevError(f"its array {name!r} is missing or does not fit the model; train the space again")
        return found

    def centre(self) -> Array | None:
        """Give the offsets (G, D) at the centre of the method's prior; None if that is the unadapted model."""
        return None

    @abstractmethod
    def update(self, stats: Stats, speech: Speech | None) -> Update:
        """Do one M-step, always from the SI model. `speech` is None if there are only statistics."""

    def share(self) -> None:
        """Make now whatever is otherwise made for the first speaker, so that forked workers have one copy of it."""
        return

    def offsets_of(self, gaussians: Array, stats: Stats, speech: Speech | None) -> Array:
        """Adapt just some Gaussians' means, which a method may be able to do for less work."""
        return self.estimate(stats, speech).offsets[gaussians]

    @property
    def iterations(self) -> int:
        """How many times the frames are divided among the Gaussians, with an `update` after each."""
        return self.options.num_iters if self.gmm.has_mixtures else 1

    def estimate(self, stats: Stats, speech: Speech | None, start: Array | None = None, step: float = 1.0) -> Update:
        """Adapt to a speaker. The offsets `start` (G, D), if given, move the centre of the prior.

        The means of speech go `step` times as far from that centre as the method would take them.
        """
        for left in reversed(range(self.iterations if speech else 1)):
            result = self.update(stats if start is None else stats.about(start[stats.index]), speech)
            offsets = result.offsets
            if step != 1:
                factors = np.where(self.acoustics.is_speech, np.float32(step), np.float32(1))[:, None]
                offsets *= factors
                if (centre := self.centre()) is not None:
                    offsets += (1 - factors) * centre
            if start is not None:
                offsets += start
            if left and speech:
                scorer = (result.gmm or self.gmm).shifted(offsets)
                stats = accumulate(self.gmm, speech, squares=self.needs_squares, scorer=scorer)
        return result


SpaceOptionsT = TypeVar("SpaceOptionsT", bound=SpaceOptions)


class SpaceMethod(EngineMethod[SpaceOptionsT]):
    """A method whose speaker space is one of supervectors."""

    takes_space = needs_space = True
    mean: Array | None = None  # the supervector at the centre of the prior

    def __init__(self, acoustics: Acoustics, options: SpaceOptionsT, learned: Mapping[str, Array]) -> None:
        self.space = learned
        unit_of = self.learned("units", acoustics.gmm.num_gaussians) if learned else options.units(acoustics)
        self.layout = Layout(acoustics, unit_of)
        super().__init__(acoustics, options, learned)

    def centre(self) -> Array | None:
        return None if self.mean is None else self.layout.offsets(self.mean)

    @classmethod
    def may_keep_fewer(cls, trained: Mapping[str, Any]) -> bool:
        """Tell whether the first eigenvoices of a space that was `trained` with these options are a space too."""
        return not cls.weights_speakers

    def supervector_at(self, weights: Array) -> Array:
        """Give the supervector that `update` finds with these weights, or say why they do not determine one."""
        raise KevError("this method has no weights; use a space for ev, kev or rsw")

    def eigenvoices(self) -> tuple[Array, Array]:
        """Give the supervector at zero weights (U, D), and what each weight adds to it (K, U, D)."""
        raise KevError("its method is not linear, so no eigenvoice is an array of means; train a space for ev")


class LocatingMethod(SpaceMethod[SpaceOptionsT]):
    """A method that needs only a speaker's evidence to find their supervector."""

    @abstractmethod
    def locate(self, evidence: Evidence) -> tuple[Array, Array]:
        """Place a speaker in the space, and return their supervector and their weights."""

    def update(self, stats: Stats, speech: Speech | None) -> Update:
        supervector, weights = self.locate(self.layout.evidence(stats, FAINT))
        return Update(self.layout.offsets(supervector), weights)
