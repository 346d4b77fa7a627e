"""Writes a trained EDT model as an ordinary Kaldi experiment folder."""

from __future__ import annotations

import dataclasses
import gzip
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kaldi_kev.adapt.edt.training import Trainer
from kaldi_kev.adapt.edt.trees import convert
from kaldi_kev.adapt.space import SpeakerSpace
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.outputs import staged_folder
from kaldi_kev.kaldi.models import AcousticModel
from kaldi_kev.kaldi.posteriors import write_alignment
from kaldi_kev.kaldi.streams import open_output, write_file
from kaldi_kev.kaldi.tables import serialise
from kaldi_kev.kaldi.tree import write_tree
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.methods.ev import EvOptions

_STALE = re.compile(r"ali\.[0-9]+\.gz|final\.ali(mdl|space)")  # These would belong to another tree.


def _alignments(trainer: Trainer) -> Iterator[tuple[str, Array]]:
    for speaker, keys in enumerate(trainer.corpus.utterances):
        frames = trainer.corpus[speaker]
        pdfs = trainer.pdf_of_event[frames.events]
        converted = convert(frames.alignment, pdfs, trainer.inventory.transitions, trainer.forest.transitions)
        yield from zip(keys, np.split(converted, np.cumsum(frames.lengths)[:-1]), strict=True)


def _space(trainer: Trainer, model: AcousticModel, silence: tuple[int, ...]) -> SpeakerSpace:
    """Make the model's eigenspace a tied `ev` space, which adapts in three iterations as in section 3.2."""
    layout = trainer.layout(model.gmm, trainer.forest.unit_of_pdf)
    arrays = {
        "units": layout.unit_of,
        "mean": np.zeros(layout.shape, np.float32),
        "voices": trainer.voices[:, ~trainer.inventory.silent_units] / layout.scale,
        "coordinates": trainer.coordinates,
        "eigenvalues": trainer.eigenvalues,
    }
    options = EvOptions(tie="phone-state", supervectors="map", num_eigenvoices=len(trainer.voices), num_iters=3)
    return SpeakerSpace(
        "ev", dataclasses.asdict(options), silence, tuple(trainer.corpus.names), model.fingerprint, (), arrays
    )


def write_folder(trainer: Trainer, silence: tuple[int, ...], folder: Path) -> None:
    forest = trainer.forest
    gmm = trainer.widened()
    with staged_folder(folder, _STALE.fullmatch) as stage:
        counts = np.zeros(len(forest.transitions.log_probs))
        with open_output(stage / "ali.1.gz") as output, gzip.GzipFile("", "wb", 6, output, 0) as archive:
            for key, alignment in _alignments(trainer):
                archive.write(encode(key) + b" " + serialise(write_alignment, alignment))
                counts += np.bincount(alignment, minlength=len(counts))
        model = AcousticModel(forest.transitions.trained(counts), gmm)
        model.save(stage / "final.mdl")
        _space(trainer, model, silence).save(stage / "final.space")
        write_file(stage / "tree", serialise(write_tree, forest.tree))
        occupancies = np.bincount(forest.transitions.pdf_of, counts)
        write_file(stage / "final.occs", serialise(Writer.vector, occupancies, binary=False))
        write_file(stage / "num_jobs", "1\n")
        facts = {
            "leaves": forest.num_leaves,
            "shared-leaves": f"{forest.shared_leaves():.4f}",
            "deltas": len(trainer.deltas.weights),
            "pdfs": gmm.num_pdfs,
            "gaussians": gmm.num_gaussians,
            "eigenvoices": len(trainer.voices),
            "space-parameters": trainer.voices[:, ~trainer.inventory.silent_units].size,
        }
        write_file(stage / "edt_info", "".join(f"{name}: {value}\n" for name, value in facts.items()))
