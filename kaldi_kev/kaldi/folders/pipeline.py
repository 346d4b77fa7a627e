"""The feature pipeline of an experiment folder: as arrays, as Kaldi's programs, and its dimensions."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import flag, parse_values, spelt
from kaldi_kev.kaldi.features import single
from kaldi_kev.kaldi.options import read_options
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.streams import PathName, read_object

# Every option of apply-cmvn, add-deltas and splice-feats that changes their output.
_OPTION_FILES = {
    "cmvn_opts": ("norm_means", "norm_vars", "skip_dims", "reverse"),
    "delta_opts": ("delta_order", "delta_window", "truncate"),
    "splice_opts": ("left_context", "right_context"),
}
_MAX_CONTEXT = 100


def _neighbours(features: Array, left: int, right: int) -> Array:
    """Gather each frame's neighbours, as (T, left + 1 + right, D), repeating the first and last frames."""
    times = np.arange(len(features))[:, None] + np.arange(-left, right + 1)
    return features[np.clip(times, 0, len(features) - 1)]


def transform(features: Array, matrix: Array, source: object) -> Array:
    """Apply a linear transform, or an affine one if it has an extra column."""
    dim = features.shape[1]
    if matrix.shape[1] not in (dim, dim + 1):
        raise KevError(
            f"{source}: a transform with {matrix.shape[1]} columns does not fit features of dimension {dim}; "
            "use the features that it was estimated on"
        )
    result = features @ matrix[:, :dim].T
    return single(result + matrix[:, dim] if matrix.shape[1] > dim else result)


def cmvn_statistics(features: Array) -> Array:
    """Accumulate CMVN statistics (2, D + 1) as `compute-cmvn-stats` does. Those of utterances add up."""
    values = features.astype(np.float64)
    return np.array([[*values.sum(axis=0), len(values)], [*np.square(values).sum(axis=0), 0]])


def _read_settings(path: PathName, known: tuple[str, ...]) -> dict[str, Any]:
    given = read_options(path)
    if config := given.pop("config", None):
        given = read_options(config) | given
    if foreign := [option for option in given if option not in (*known, "verbose", "print_args")]:
        raise KevError(f"{path}: {flag(foreign[0])} does not belong in this file; use {', '.join(map(flag, known))}")
    try:
        settings = parse_values(Pipeline, {option: given[option] for option in given if option in known})
    except UsageError as error:
        raise KevError(f"{path}: {error}") from None
    for option, value in settings.items():
        if option == "skip_dims":
            if not re.fullmatch(r"([0-9]{1,4}(:[0-9]{1,4})*)?", value):
                raise KevError(
                    f"{path}: --skip-dims={given[option]} is not a list of dimensions; write them as 13:14:15"
                )
        elif not (1 if option == "delta_window" else 0) <= value <= _MAX_CONTEXT:
            raise KevError(f"{path}: {flag(option)}={given[option]} is out of range; use at most {_MAX_CONTEXT}")
    return settings


@dataclass(frozen=True)
class Pipeline:
    """Turns raw features into the model's: CMVN, then splicing and `final.mat` if there is one, else deltas."""

    norm_means: bool = True
    norm_vars: bool = False
    skip_dims: str = ""
    reverse: bool = False
    delta_order: int = 2
    delta_window: int = 2
    truncate: int = 0
    left_context: int = 4
    right_context: int = 4
    matrix: Array | None = None

    @classmethod
    def read(cls, file: Callable[[str], PathName | None]) -> Pipeline:
        """Read the pipeline from an experiment folder's files. `file` gives each by its name, or None."""
        settings: dict[str, Any] = {}
        for name, known in _OPTION_FILES.items():
            if path := file(name):
                settings |= _read_settings(path, known)
        if settings.get("norm_vars") and not settings.get("norm_means", True):
            raise KevError(f"{file('cmvn_opts')}: variances cannot be normalised without means; correct the file")
        if path := file("final.mat"):
            settings["matrix"] = read_object(path, Reader.matrix)
        elif "left_context" in settings or "right_context" in settings or file("full.mat"):
            trace = file("full.mat") or file("splice_opts")
            raise KevError(
                f"{trace}: it is of an LDA system, but there is no final.mat beside it; "
                "copy that too, or remove this file if the model takes deltas"
            )
        return cls(**settings)

    def options(self, file: str) -> list[str]:
        """List the options that belong in `cmvn_opts`, `delta_opts` or `splice_opts`."""
        values = {name: getattr(self, name) for name in _OPTION_FILES[file]}
        return [spelt(name, value) for name, value in values.items() if value != getattr(Pipeline, name)]

    def command(self, data: str, matrix: str) -> list[str]:
        """Spell Kaldi's feature pipe for the data folder `data`, as words. `matrix` is the name of `final.mat`."""
        words = ["apply-cmvn", *self.options("cmvn_opts"), f"--utt2spk=ark:{data}/utt2spk"]
        words += [f"scp:{data}/cmvn.scp", f"scp:{data}/feats.scp", "ark:-", "|"]
        if self.matrix is None:
            return [*words, "add-deltas", *self.options("delta_opts"), "ark:-", "ark:-"]
        words += ["splice-feats", *self.options("splice_opts"), "ark:-", "ark:-", "|"]
        return [*words, "transform-feats", matrix, "ark:-", "ark:-"]

    @property
    def _skipped(self) -> list[int]:
        return [int(dim) for dim in self.skip_dims.split(":") if dim]

    def misfit(self, raw: int, wanted: int) -> str | None:
        """Say why features of dimension `raw` do not come out with dimension `wanted`. Return None if they do."""
        if self.norm_means and max(self._skipped, default=0) >= raw:
            return f"cmvn_opts skips dimension {max(self._skipped)}"
        if self.matrix is None:
            dim = (self.truncate or raw) * (1 + self.delta_order)
            if self.truncate > raw:
                return f"delta_opts keeps {self.truncate}"
            return None if dim == wanted else f"with deltas that makes {dim}, but the model has {wanted}"
        (rows, columns), width = self.matrix.shape, self.left_context + 1 + self.right_context
        if columns - raw * width not in (0, 1):
            return f"the LDA matrix takes {columns}, which is {columns // width} for each of {width} spliced frames"
        return None if rows == wanted else f"the LDA matrix makes that {rows}, but the model has {wanted}"

    def _normalised(self, features: Array, cmvn: Array) -> Array:
        mean, square = cmvn[:, :-1] / cmvn[0, -1]
        mean[self._skipped], square[self._skipped] = 0, 1
        scale = np.maximum(square - mean**2, 1e-20) ** -0.5 if self.norm_vars else 1
        return single(features / scale + mean if self.reverse else (features - mean) * scale)

    def apply(self, features: Array, cmvn: Array | None) -> Array:
        """Turn raw features into the model's. `cmvn` is the speaker's statistics, or None without `norm_means`."""
        if cmvn is not None and self.norm_means:
            features = self._normalised(features, cmvn)
        if self.matrix is not None:
            spliced = _neighbours(features, self.left_context, self.right_context)
            return transform(spliced.reshape(len(features), -1), self.matrix, "final.mat")
        features = features[:, : self.truncate or None]
        deltas = (single(taps) @ _neighbours(features, len(taps) // 2, len(taps) // 2) for taps in self._delta_taps())
        return np.hstack([features, *deltas])

    def renormalisation(self, old: Array, new: Array, dim: int) -> Array:
        """Find the affine map (dim, dim + 1) from the model's features under CMVN `old` to those under `new`.

        It is exact unless variances are normalised before an LDA; then it is the best fit to frames of that spread.
        """
        if not (self.norm_means and old[0, -1] and new[0, -1]) or np.array_equal(old, new):
            return np.eye(dim, dim + 1, dtype=np.float32)
        mean, square = old[:, :-1] / old[0, -1]
        noise = np.random.default_rng(0).standard_normal((25 * dim, len(mean)))
        frames = single(mean + np.sqrt(np.maximum(square - mean**2, 1e-6)) * noise)
        before, after = (self.apply(frames, cmvn).astype(np.float64) for cmvn in (old, new))
        change = np.linalg.lstsq(np.column_stack([before, np.ones(len(before))]), after - before, rcond=1e-6)[0]
        return single(np.eye(dim, dim + 1) + change.T)

    def _delta_taps(self) -> list[Array]:
        """Compute the weights of the neighbouring frames, for each order of deltas from 1."""
        slope = np.arange(-self.delta_window, self.delta_window + 1)
        taps: list[Array] = [np.ones(1)]
        for _ in range(self.delta_order):
            taps.append(np.convolve(taps[-1], slope / (slope @ slope)))
        return taps[1:]

    def followed_by(self, matrix: Array, raw_dim: int) -> Pipeline:
        """Append a linear transform to this pipeline, which becomes splicing and one matrix even if it had deltas."""
        if self.matrix is not None:
            return dataclasses.replace(self, matrix=single(matrix.astype(np.float64) @ self.matrix))
        reach, kept = self.delta_order * self.delta_window, np.eye(self.truncate or raw_dim, raw_dim)
        rows = [np.kron(np.pad(taps, reach - len(taps) // 2), kept) for taps in (np.ones(1), *self._delta_taps())]
        return dataclasses.replace(
            self, left_context=reach, right_context=reach, matrix=single(matrix @ np.vstack(rows))
        )
