"""The public class that every method is written on, and the names of those that come from outside the package."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    from kaldi_kev.core.arrays import Array
    from kaldi_kev.methods.layout import Acoustics

DEFINED: dict[str, type[Method]] = {}  # the subclasses that this process has, by their names


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


class Method:
    """A way to adapt a model's means. To add one, subclass this and write `adapt`; `train` and `prepare` are optional.

    kaldi_kev makes the instances, and one adapts any number of speakers. The model has G Gaussians of D dimensions,
    and its arrays here cannot be written to.

    Attributes:
        Options: A dataclass of the method's options, each with a default that is a bool, an int, a float or a string.
        options: Their values.
        space: The arrays that `train` returned, by name.
    """

    Options: ClassVar[Any] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not cls.__module__.startswith("kaldi_kev."):
            DEFINED[cls.__name__] = cls

    def __init__(self, _acoustics: Acoustics, _options: Any, _space: Mapping[str, Array]) -> None:
        self._acoustics = _acoustics
        self.options = _options
        self.space = _space

    @property
    def means(self) -> Array:
        """The unadapted means, (G, D)."""
        return _read_only(self._acoustics.gmm.means)

    @property
    def variances(self) -> Array:
        """The Gaussians' variances, (G, D)."""
        return _read_only(self._acoustics.gmm.variances)

    @property
    def weights(self) -> Array:
        """Each Gaussian's weight in its pdf, (G,)."""
        return _read_only(self._acoustics.gmm.weights)

    @property
    def pdfs(self) -> Array:
        """The number of each Gaussian's pdf, (G,)."""
        return _read_only(self._acoustics.gmm.pdf_of)

    @property
    def is_silence(self) -> Array:
        """Whether only silence phones use each Gaussian, (G,)."""
        return ~self._acoustics.is_speech

    def train(self, speakers: Sequence[tuple[Array, Array]]) -> Mapping[str, Array]:
        """Learn from the reference speakers, and return the arrays that make the space, by name.

        Args:
            speakers: Each one's counts and sums, as `adapt` gets them. They are read from disk as they are asked for.
        """
        raise NotImplementedError

    def prepare(self) -> None:
        """Do the work that all speakers share, once `space` is there."""

    def adapt(self, counts: Array, sums: Array) -> Array:
        """Return a speaker's means, (G, D).

        Args:
            counts: The frames that fell to each Gaussian, (G,).
            sums: The sum of those frames, (G, D).
        """
        raise NotImplementedError("it must have a method adapt(self, counts, sums)")
