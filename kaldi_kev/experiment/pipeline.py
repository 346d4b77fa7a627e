"""The feature pipeline of an experiment folder."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.kaldi.features import single
from kaldi_kev.kaldi.inputs import read_object
from kaldi_kev.kaldi.options import convert, flag, read_options
from kaldi_kev.kaldi.reader import Reader

_OPTION_FILES = {
    "cmvn_opts": ("norm_means", "norm_vars"),
    "delta_opts": ("delta_order", "delta_window"),
    "splice_opts": ("left_context", "right_context"),
}
_MAX_CONTEXT = 100


def _neighbours(features: Array, left: int, right: int) -> Array:
    """(T, left + 1 + right, D), with the first and last frames repeated at the edges."""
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


@dataclass(frozen=True)
class Pipeline:
    """CMVN, then splicing and `final.mat` if there is one, else deltas. Defaults are Kaldi's."""

    norm_means: bool = True
    norm_vars: bool = False
    delta_order: int = 2
    delta_window: int = 2
    left_context: int = 4
    right_context: int = 4
    matrix: Array | None = None

    @classmethod
    def of(cls, folder: Path) -> Pipeline:
        settings: dict[str, Any] = {}
        for name, known in _OPTION_FILES.items():
            path = folder / name
            for option, text in (read_options(path) if path.exists() else {}).items():
                if option not in known:
                    raise KevError(f"{path}: {flag(option)} is not supported without Kaldi; use the kev/ steps")
                settings[option] = convert(option, text, type(getattr(cls, option)))
                if not (option == "delta_window") <= settings[option] <= _MAX_CONTEXT:
                    raise KevError(f"{path}: {flag(option)}={text} is out of range; use at most {_MAX_CONTEXT}")
        if (folder / "final.mat").exists():
            settings["matrix"] = read_object(folder / "final.mat", Reader.matrix)
        return cls(**settings)

    def apply(self, features: Array, cmvn: Array | None) -> Array:
        """`cmvn` is the speaker's (2, D + 1) statistics; it may be None without `norm_means`."""
        if cmvn is not None and self.norm_means:
            mean, square = cmvn[:, :-1] / cmvn[0, -1]
            scale = np.maximum(square - mean**2, 1e-20) ** -0.5 if self.norm_vars else 1
            features = single((features - mean) * scale)
        if self.matrix is not None:
            spliced = _neighbours(features, self.left_context, self.right_context)
            return transform(spliced.reshape(len(features), -1), self.matrix, "final.mat")
        slope = np.arange(-self.delta_window, self.delta_window + 1)
        taps, parts = np.ones(1), [features]
        for order in range(1, self.delta_order + 1):
            taps = np.convolve(taps, slope / (slope @ slope))
            reach = order * self.delta_window
            parts.append(single(taps) @ _neighbours(features, reach, reach))
        return np.hstack(parts)
