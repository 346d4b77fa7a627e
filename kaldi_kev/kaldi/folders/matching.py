"""Checks that a graph, lattices or alignments belong to a model.

Numbers from another tree are usually in range. But they do not form paths through this model's HMMs.
"""

from __future__ import annotations

import contextlib
import itertools
import random
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.kaldi.folders.experiment import job_files, require
from kaldi_kev.kaldi.fst import Fst, read_fst, read_some_path
from kaldi_kev.kaldi.models import AcousticModel, open_model
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.streams import read_lines, read_object
from kaldi_kev.kaldi.tables import read_table

_SAMPLED = 3  # utterances
_NONTERMINALS = 10_000_000  # Kaldi's labels for them start here.
_WALK = 2000  # arcs
_LARGEST_WALKED = 1 << 25  # bytes: a larger graph is known only by its num_pdfs


def _are_paths(model: AcousticModel, sequences: Iterable[Array]) -> bool:
    transitions = model.transitions
    return all(
        1 <= ids.min() <= ids.max() <= transitions.num_ids and transitions.legal_steps(ids).all()
        for ids in sequences
        if len(ids)
    )


def _walk(graph: Fst) -> Iterable[Array]:
    """Walk the graph at random, and yield the input labels of each path."""
    bounds = graph.bounds()
    generator, state, labels = random.Random(0), graph.start, list[int]()
    for _ in range(_WALK):
        if bounds[state] < bounds[state + 1]:
            label, _, _, state = graph.arcs[generator.randrange(bounds[state], bounds[state + 1])].tolist()
            if label:
                labels.append(label)
        else:
            yield np.array(labels, int)
            state, labels = graph.start, []
    yield np.array(labels, int)


def check_graph(folder: Path, model: AcousticModel, graph: Fst | None = None) -> None:
    """Refuse a graph folder of another tree. `graph` is its HCLG.fst, if the caller has read it."""
    path, pdfs = folder / "HCLG.fst", folder / "num_pdfs"
    require(path, folder / "words.txt")
    if graph is None and path.stat().st_size <= _LARGEST_WALKED:
        graph = read_object(path, read_fst)
    if graph is not None and graph.arcs["input"].max(initial=0) >= _NONTERMINALS:
        raise KevError(
            f"{path}: it has nonterminals of a grammar, which only Kaldi's grammar decoders expand; "
            "build a graph from a G.fst in which fstreplace has expanded them"
        )
    same_size = not pdfs.exists() or "".join(read_lines(pdfs)) == str(model.gmm.num_pdfs)
    if not (same_size and (graph is None or _are_paths(model, _walk(graph)))):
        raise KevError(
            f"{folder}: it was built for another tree than {model.name}; run utils/mkgraph.sh for that model"
        )


def _sample(paths: list[Path], read: Callable[[Reader], Array]) -> list[Array]:
    for path in paths:
        with contextlib.closing(read_table(f"ark:{path}", read)) as entries:
            if found := [ids for _, ids in itertools.islice(entries, _SAMPLED)]:
                return found
    return []


def alignment_files(folder: Path, model: AcousticModel) -> list[Path]:
    paths = job_files(folder, "ali.{}.gz")
    if not paths:
        raise KevError(f"{folder}: it has no ali.1.gz; give a folder of alignments, as steps/align_si.sh writes")
    if not _are_paths(model, _sample(paths, read_alignment)):
        raise KevError(
            f"{folder}: its alignments were made with another tree than {model.name}; align again, or use convert-ali"
        )
    return paths


def lattice_files(folder: Path, model: AcousticModel) -> list[Path]:
    paths = job_files(folder, "lat.{}.gz")
    if not paths:
        raise KevError(f"{folder}: it has no lat.1.gz; give the folder of a finished decode")
    above = folder.parent / "final.mdl"
    try:
        same = not above.exists() or open_model(above).shares_tree(model)
    except KevError:  # A neural network on the same tree makes good lattices too.
        same = True
    if not (same and _are_paths(model, _sample(paths, read_some_path))):
        raise KevError(f"{folder}: its lattices come from another tree than {model.name}; decode with this system")
    return paths
