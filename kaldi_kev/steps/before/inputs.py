"""All that a step's results depend on, so that a resumed run can be held against the one that it continues."""

from __future__ import annotations

import dataclasses
import os
import zlib
from collections.abc import Mapping
from pathlib import Path

from kaldi_kev.core.outputs import checksum
from kaldi_kev.kaldi.folders.experiment import SET_UP, SPACES
from kaldi_kev.kaldi.streams import split_offset
from kaldi_kev.steps.before.checks import StepInputs
from kaldi_kev.steps.before.request import Request
from kaldi_kev.steps.before.survey import Survey
from kaldi_kev.steps.during.enrolled import locations

# Options that change no result, and those that only name an input, whose content is compared instead.
_NEUTRAL = ("dir", "plain_dir", "nj", "stage", "num_threads")
_NAMING = ("data", "src_dir", "lang", "graph", "transform_dir", "model", "final_model", "iter", "alignment_model")


def _archives(script: Mapping[str, str]) -> list[Path]:
    """List the files that the lines of an scp file point into."""
    return sorted({Path(split_offset(place.partition("[")[0])[0]) for place in script.values()})


def _named_in(value: object) -> list[Path]:
    """List the files that are named inside an option's value, as in `--space=FILE`."""
    return [Path(path) for word in str(value).split() if os.path.isfile(path := word.partition("=")[2])]


def _enrolled(request: Request, given: StepInputs) -> list[Path]:
    """List the files of --models-dir that the step reads."""
    if request.store or not request.models_dir:
        return list(given.profiles.values())
    folder = Path(request.models_dir)
    return [
        *(path for name in ("models", "transformed") for path in _archives(locations(folder, name))),
        *sorted(path for pattern in ("*.scp", "weights.*", "transforms.*") for path in folder.glob(pattern)),
    ]


def _files(request: Request, given: StepInputs) -> dict[str, list[Path]]:
    system, lang = given.system, given.lang.path
    tables = ("HCLG.fst",) if request.step == "decode" else ("L.fst", "oov.int")
    groups = {
        "the model": [system.si_path, system.final_path, system.path / "tree"],
        "the set-up of the features": [system.path / name for name in SET_UP],
        "the speaker spaces": [system.path / name for name in SPACES if request.adapts and request.use_space],
        "the graph or lang folder": [
            *(lang / name for name in ("words.txt", *tables)),
            *sorted(lang.glob("phones/*")),
            *([given.label_graph / "HCLG.fst"] if given.label_graph else []),
        ],
        "the alignments": given.alignments,
        "the lattices of --si-dir": given.lattices,
        "the enrolled models": _enrolled(request, given),
    }
    return {name: [path for path in paths if os.path.isfile(path)] for name, paths in groups.items()}


def paths(request: Request, given: StepInputs) -> list[Path]:
    """List the files that the step reads."""
    data = given.data.path
    listed = [path for group in _files(request, given).values() for path in group]
    named = [path for value in vars(request).values() for path in _named_in(value)]
    return [
        *listed,
        *named,
        *data.glob("*"),
        *(path for name in ("feats.scp", "cmvn.scp") for path in _archives(given.data.attribute(name))),
    ]


def contents(request: Request, given: StepInputs, survey: Survey) -> dict[str, str]:
    """Take a checksum of each kind of input, under a name for messages."""
    found: dict[str, object] = {
        name: [(path.suffix, checksum(path)) for path in group] for name, group in _files(request, given).items()
    }
    found |= {
        "the step": request.step,
        "the features or their CMVN": (survey.checksum, survey.frames),
        "the speakers": given.data.utt2spk,
        "the transcripts": (survey.transcripts, survey.unlearnt),
        "the fMLLR transforms": [(name, zlib.crc32(one.tobytes())) for name, one in survey.transforms.items()],
    }
    return {name: f"{zlib.crc32(ascii(value).encode()):08x}" for name, value in found.items()}


def options(request: Request) -> dict[str, str]:
    """Give the value of each option that may change a result, as any new option is taken to do."""
    values = dataclasses.asdict(request) | {"models_dir": bool(request.models_dir), "si_dir": bool(request.si_dir)}
    return {
        name: " ".join([str(value), *map(checksum, _named_in(value))])
        for name, value in values.items()
        if name not in (*_NEUTRAL, *_NAMING)
    }
