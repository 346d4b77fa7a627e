"""What an experiment folder holds: its models, which features each of them wants, and its spaces."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import ignoring
from kaldi_kev.core.outputs import require_whole
from kaldi_kev.core.stats import Speech, accumulate
from kaldi_kev.kaldi.folders.pipeline import Pipeline
from kaldi_kev.kaldi.models import AcousticModel, open_model
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.streams import InMemory, PathName, present, read_lines, read_object
from kaldi_kev.kaldi.tables import read_symbols, read_table
from kaldi_kev.kaldi.tree import Tree, read_tree

# With a model, these make a folder that Kaldi's steps take.
SET_UP = ("cmvn_opts", "delta_opts", "splice_opts", "final.mat", "full.mat", "phones.txt")
TREE_FILES = ("tree", "final.occs")
MODELS = ("final.mdl", "final.alimdl")
SPACES = ("final.space", "final.alispace")
# What some of Kaldi's scripts apply when they decode with a folder, and we do not.
_UNSUPPORTED = {
    "final.fmpe": "fMPE is not supported, so the features lack it; the model from before fMPE fits them better",
    "final.lvtln": "linear VTLN is not applied; our own adaptation takes its place",
    "fmllr.basis": "basis fMLLR is not applied; our own adaptation takes its place",
    "final.oalimdl": "it is for online CMVN, which is not applied; give the folder that the model was trained in",
}


def require(*paths: Path) -> None:
    for path in paths:
        if not (present(path) and path.is_file()):
            raise KevError(f"{path}: no such file; check the arguments, and run the stage that makes it")


def require_tree(folder: Path) -> None:
    is_online = any((folder / name).exists() for name in ("final.oalimdl", "conf/online_decoding.conf"))
    if is_online and not (folder / "tree").is_file():
        raise KevError(
            f"{folder}: it was prepared for online decoding, and such a folder has no tree; give the experiment "
            "folder that the model was trained in, which was <src-dir> of steps/online/prepare_online_decoding.sh"
        )
    require(folder / "tree")


def report_unused_files(folder: Path) -> None:
    for name, why in _UNSUPPORTED.items():
        if (folder / name).exists():
            ignoring(folder / name, why)


def job_files(folder: Path, pattern: str) -> list[Path]:
    """List the files of all jobs, for a pattern such as `ali.{}.gz`. There are none if the first is missing."""
    require_whole(folder)
    if not present(folder / pattern.format(1)):
        return []
    count = "".join(read_lines(folder / "num_jobs"))
    if not (count.isascii() and count.isdigit() and len(count) < 7 and int(count)):
        raise KevError(f"{folder / 'num_jobs'}: it does not hold a number; write the number of jobs into it")
    paths = [folder / pattern.format(job) for job in range(1, int(count) + 1)]
    require(*paths)
    return paths


def read_transforms(paths: Iterable[Path]) -> dict[str, Array]:
    return {key: matrix for path in paths for key, matrix in read_table(f"ark:{path}", Reader.matrix)}


def has_raw_fmllr(folder: Path) -> bool:
    return (folder / "raw_trans.1").exists()


def transforms_in(folder: Path) -> dict[str, Array]:
    """Read the fMLLR transforms in the folder of a decode or an alignment."""
    if has_raw_fmllr(folder):
        raise KevError(
            f"{folder}: it holds raw fMLLR transforms (raw_trans.N), which are not supported; "
            "leave out --transform-dir, and the model for untransformed features is adapted"
        )
    require(folder / "trans.1")
    return read_transforms(job_files(folder, "trans.{}"))


def read_phones(path: PathName, model: AcousticModel) -> dict[int, str]:
    """Read the phones in `phones.txt`. A name that starts with # is another kind of symbol, unless the model has it."""
    modelled, symbols = model.transitions.topology.entry_of, read_symbols(path).items()
    return {number: name for number, name in symbols if number in modelled or (number and not name.startswith("#"))}


class ExperimentFolder:
    """A Kaldi experiment folder, such as `exp/tri3`.

    `final_model` is the folder's own model, and `si_model` the one for features without fMLLR.
    They differ only on a SAT system. `model` and `alignment_model` name other files for them.
    """

    _contents: dict[str, bytes] | None = None  # by file name, once `hold` has been called

    def __init__(self, path: PathName, model: PathName = "", alignment_model: PathName = "") -> None:
        self.path = Path(path)
        require_whole(self.path)
        self.final_path = Path(model or self.path / "final.mdl")
        beside = self.final_path.with_suffix(".alimdl"), self.final_path.with_name("final.alimdl")
        self.si_path = Path(alignment_model or next(filter(present, beside), self.final_path))
        self.has_own_models = not (model or alignment_model)
        require(self.final_path, self.si_path)

    def file(self, name: str) -> PathName | None:
        """Find the folder's file of that name, on disk or in memory. Return None if there is none."""
        if self._contents is not None:
            return InMemory(str(self.path / name), self._contents[name]) if name in self._contents else None
        return self.path / name if present(self.path / name) else None

    def hold(self, contents: dict[str, bytes]) -> None:
        """From now on take `contents` for the folder's files, and leave the disk alone."""
        self._contents = contents

    def _open(self, path: Path) -> AcousticModel:
        return open_model(path)

    @cached_property
    def pipeline(self) -> Pipeline:
        return Pipeline.read(self.file)

    @cached_property
    def phones(self) -> dict[int, str] | None:
        """The phones' names by number, or None if the folder has no `phones.txt`."""
        table = self.file("phones.txt")
        return read_phones(table, self.final_model) if table else None

    def check_phones(self, phones: dict[int, str], source: object) -> None:
        remedy = "use the lang folder that the model was trained with"
        if self.phones not in (None, phones):
            raise KevError(f"{source}: its phones differ from {self.path / 'phones.txt'}; {remedy}")
        modelled = self.final_model.transitions.topology.entry_of
        if phones.keys() != modelled.keys() and not (self.phones and phones.keys() > modelled.keys()):
            raise KevError(
                f"{source}: its {len(phones)} phones are not the {len(modelled)} of {self.final_model.name}; {remedy}"
            )

    @cached_property
    def final_model(self) -> AcousticModel:
        return self._open(self.final_path)

    @cached_property
    def si_model(self) -> AcousticModel:
        if self.si_path == self.final_path:
            return self.final_model
        model = self._open(self.si_path)
        if not model.shares_tree(self.final_model):
            raise KevError(
                f"{model.name}: it has another tree than {self.final_model.name}; give two models of one system"
            )
        return model

    @property
    def has_two_models(self) -> bool:
        return self.si_path != self.final_path

    @cached_property
    def tree(self) -> Tree:
        if not self.file("tree"):
            require_tree(self.path)
        tree = read_object(self.file("tree") or self.path / "tree", read_tree)
        if not tree_fits(tree, self.final_model):
            raise KevError(f"{self.path / 'tree'}: it is not the tree of {self.final_model.name}; use the model's own")
        return tree

    def check_dimension(self, raw: int, source: object) -> None:
        if why := self.pipeline.misfit(raw, self.si_model.gmm.dim):
            wanted = ("final.mat", "delta_opts") if self.pipeline.matrix is None else ("splice_opts",)
            lacking = " or ".join(name for name in wanted if not self.file(name))
            raise KevError(
                f"{source}: the features have dimension {raw}, which does not fit {self.path}: {why}; "
                + (lacking and f"if the folder came without its {lacking}, copy that too, or else ")
                + "compute them with the model's own configuration (number of cepstra, pitch)"
            )

    def files(self, names: Iterable[str]) -> dict[str, bytes]:
        """Read the contents of those of the named files that exist."""
        if self._contents is not None:
            return {name: self._contents[name] for name in names if name in self._contents}
        return {name: (self.path / name).read_bytes() for name in names if (self.path / name).is_file()}


def tree_fits(tree: Tree, model: AcousticModel) -> bool:
    """Tell whether a tree gives each phone only pdfs that the model has for it. Each is tried as its own context."""
    transitions = model.transitions
    if max(tree.pdfs(), default=-1) + 1 != model.gmm.num_pdfs or not 0 <= tree.centre < tree.width <= 9:
        return False
    known = set(map(tuple, transitions.tuples[:, :3].tolist()))
    return all(
        (phone, index, tree.pdf_in([phone] * tree.width, state.forward_class)) in known
        for phone in transitions.topology.entry_of
        for index, state in enumerate(transitions.topology.states(phone))
        if state.forward_class >= 0
    )


def was_trained_on_second(model: AcousticModel, utterances: Iterable[tuple[Array, Array, Array]]) -> bool:
    """Tell whether a model was trained on the second of two kinds of features, given both with alignments.

    Training leaves nothing for another step of EM to gain, so its kind is the one where less is left.
    """
    alignments, first, second = zip(*utterances, strict=True)
    pdfs = model.transitions.pdf_of[np.concatenate(alignments)]

    def left_to_gain(features: Sequence[Array]) -> float:
        stats = accumulate(model.gmm, Speech.aligned(np.concatenate(features), pdfs))
        return float((stats.sums**2 * model.gmm.inv_vars[stats.index] / (stats.counts[:, None] + 1)).sum())

    return left_to_gain(second) <= left_to_gain(first)
