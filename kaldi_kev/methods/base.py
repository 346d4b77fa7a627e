"""What every method provides: options, an optional `train`, and `adapt`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.options import Rules, option
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import tracked
from kaldi_kev.core.scratch import Stack
from kaldi_kev.core.stats import Speech, Stats, accumulate, total
from kaldi_kev.methods.layout import Acoustics, Layout

R = TypeVar("R")
Learned = dict[str, Array | Stack]

FAINT = 0.02  # frames: a Gaussian with fewer is left out, since it costs time and tells nothing


@dataclass(frozen=True, kw_only=True)
class Situation:
    """What a method has to work with, which decides whether some of its options do anything."""

    acoustics: Acoustics
    has_space: bool
    has_frames: bool = True  # and not only their statistics


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings that every method has."""

    num_iters: int = option(
        1, "EM iterations; each divides the frames of a state among its Gaussians anew", least=1, most=100
    )
    unsupervised: bool = option(False, "The labels come from a first pass; gp then takes care not to memorise them")

    def unused(self, run: Situation) -> Rules:
        """Name the options that do nothing, with these values and in this situation."""
        yield "unsupervised", "only gp treats the labels of a first pass differently"
        if not run.has_frames:
            yield "num_iters", "another iteration needs the frames, and there are only statistics"
        if not run.acoustics.gmm.has_mixtures:
            yield "num_iters", "each state has one Gaussian, so there is nothing to divide anew"
        if not run.acoustics.silent.any():
            yield "adapt_silence", "no phone is named as silence; give --silence-phones"


@dataclass(frozen=True, kw_only=True)
class SpaceOptions(Options):
    """The settings of every method that learns from reference speakers."""

    supervectors: str = option(
        "smooth",
        "How reference speakers' means are estimated; smooth shares evidence across Gaussians",
        training=True,
        choices=("smooth", "map", "ml"),
    )
    supervector_tau: float = option(10.0, "Prior frames for --supervectors=map", training=True, above=0)
    adapt_silence: bool = option(False, "Put silence into the supervector too", training=True)
    tie: str = option("none", "Gaussians that move together", training=True, choices=("none", "phone-state"))

    def units(self, acoustics: Acoustics) -> Array:
        """Give each Gaussian its row of the supervector, or -1 if it is not adapted."""
        return acoustics.units(self.tie, with_silence=self.adapt_silence)

    def unused(self, run: Situation) -> Rules:
        if self.supervectors != "map":
            yield "supervector_tau", "it is for --supervectors=map"
        yield from super().unused(run)


@dataclass(frozen=True)
class References:
    """The reference speakers. Their statistics may be on disk, so they are fetched one by one."""

    names: Sequence[str]
    parts: Callable[[int], Sequence[Stats]]  # from disjoint sets of utterances
    threads: int = 1

    def __len__(self) -> int:
        return len(self.names)

    def map(self, task: str, function: Callable[[Stats], R]) -> Iterator[R]:
        """Apply `function` to each speaker's whole statistics, in order. `task` names the progress bar."""
        results = ordered_map(lambda i: function(total(self.parts(i))), range(len(self)), self.threads)
        return tracked(task, results, len(self))


@dataclass(frozen=True)
class Update:
    """What a method makes of one speaker's statistics."""

    gmm: Gmm
    weights: Array | None = None  # the speaker's coordinates, where the method has any


def with_si_weight(weights: Array, size: int, *, robust: bool) -> Array:
    """Check a speaker's `size` weights, and return [weights, SI weight]. Only a robust form takes the last."""
    if weights.shape != (size,) and not (robust and weights.shape == (size + 1,)):
        more = ", with or without the SI model's weight after them" if robust else ""
        raise KevError(f"the weights have shape {weights.shape}; give {size} numbers{more}")
    return np.append(weights, 0)[: size + 1]


OptionsT = TypeVar("OptionsT", bound=Options)


class Method(ABC, Generic[OptionsT]):
    """A way to adapt a model's means. An instance is built once and adapts any number of speakers, from any thread."""

    Options: ClassVar[type[Any]]
    needs_space: ClassVar[bool] = False
    uses_silence: ClassVar[bool] = False  # whether silence alone is enough to adapt on

    def __init__(self, acoustics: Acoustics, options: OptionsT, learned: Mapping[str, Array]) -> None:
        self.acoustics = acoustics
        self.gmm = acoustics.gmm
        self.options = options
        self._learned = learned
        self.prepare()

    def prepare(self) -> None:
        """Do the work that all speakers share."""
        return

    @property
    def needs_squares(self) -> bool:
        return False

    @property
    def needs_frames(self) -> bool:
        """Whether the frames themselves give another result than their sums do."""
        return self.options.num_iters > 1 and self.gmm.has_mixtures

    def learned(self, name: str, *shape: int | None) -> Array:
        """Fetch an array of the space, and check its shape, in which None stands for any size."""
        found = self._learned.get(name)
        if (
            found is None
            or found.ndim != len(shape)
            or any(n not in (None, m) for n, m in zip(shape, found.shape, strict=True))
        ):
            raise KevError(f"its array {name!r} is missing or does not fit the model; train the space again")
        return found

    @abstractmethod
    def update(self, stats: Stats, speech: Speech | None) -> Update:
        """Do one M-step, always from the SI model. `speech` is None if there are only statistics."""

    def gmm_at(self, weights: Array) -> Gmm:
        """Make the GMM that `update` gives with these weights, or say why they do not determine one."""
        raise KevError("this method has no weights; use a space for ev, kev or rsw")

    def share(self) -> None:
        """Make now whatever is otherwise made for the first speaker, so that forked workers have one copy of it."""
        return

    def adapted_means(self, stats: Stats, speech: Speech | None, gaussians: Array) -> Array:
        """Adapt just some Gaussians' means, which a method may be able to do for less work."""
        return self.adapt(stats, speech).gmm.means_of(gaussians)

    def adapt(self, stats: Stats, speech: Speech | None) -> Update:
        result = self.update(stats, speech)
        if speech is not None and self.gmm.has_mixtures:
            for _ in range(self.options.num_iters - 1):
                stats = accumulate(self.gmm, speech, squares=self.needs_squares, scorer=result.gmm)
                result = self.update(stats, speech)
        return result


SpaceOptionsT = TypeVar("SpaceOptionsT", bound=SpaceOptions)


class SpaceMethod(Method[SpaceOptionsT]):
    """A method that learns a speaker space.

    For `Space` and its picture, `train` should also return `eigenvalues` and `coordinates` (speakers, K).
    """

    needs_space = True
    weights_speakers: ClassVar[bool] = False  # whether each weight is that of a reference speaker, not an eigenvoice

    def __init__(self, acoustics: Acoustics, options: SpaceOptionsT, learned: Mapping[str, Array]) -> None:
        self._learned = learned
        unit_of = self.learned("units", acoustics.gmm.num_gaussians) if learned else options.units(acoustics)
        self.layout = Layout(acoustics, unit_of)
        super().__init__(acoustics, options, learned)

    def eigenvoices(self) -> tuple[Array, Array]:
        """Give the supervector at zero weights (U, D), and what each weight adds to it (K, U, D)."""
        raise KevError("its method is not linear, so no eigenvoice is an array of means; train a space for ev")

    @classmethod
    @abstractmethod
    def train(cls, layout: Layout, references: References, options: SpaceOptionsT) -> Learned:
        """Learn the arrays of the space from the reference speakers."""
