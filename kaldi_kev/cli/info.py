"""`kaldi-kev info` tells what a file holds from its first bytes, and describes it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from kaldi_kev.adapt.files import container, profiles, speech
from kaldi_kev.adapt.repeats import UNTRANSCRIBED
from kaldi_kev.adapt.space import open_space
from kaldi_kev.cli.parser import Call
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.options import spelt
from kaldi_kev.kaldi import fst, posteriors
from kaldi_kev.kaldi.accumulators import read_accumulators
from kaldi_kev.kaldi.models import Fingerprint, read_gmm, read_model
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.streams import open_input, write_file
from kaldi_kev.kaldi.tables import is_specifier, read_entries, read_table, read_words
from kaldi_kev.kaldi.transitions import read_topology
from kaldi_kev.kaldi.tree import read_tree
from kaldi_kev.steps.enrolled import read_transformed

Facts = dict[str, object]

_SUMMED = ("frames", "rows", "words")
_OBJECT = re.compile(rb"\0B|\s*(<(?!eps>)[A-Za-z0-9]+>|\[|ContextDependency)\s")
_GAUSS_POSTERIOR = re.compile(rb"(\x04....){3,}[FD]V \x04|\s*(\d+\s+){3,}\[", re.DOTALL)


def _sizes(model: Fingerprint) -> Facts:
    return {"gaussians": model.gaussians, "dimension": model.dim}


def _gmm(gmm: Gmm) -> Facts:
    return {"pdfs": gmm.num_pdfs, "gaussians": gmm.num_gaussians, "dimension": gmm.dim}


def _model(reader: Reader) -> Facts:
    transitions, gmm = read_model(reader)
    return {
        "type": "GMM-HMM model",
        "phones": len(transitions.topology.entry_of),
        "transition-ids": transitions.num_ids,
        **_gmm(gmm),
    }


def _tree(reader: Reader) -> Facts:
    tree = read_tree(reader)
    return {"type": "tree", "context-width": tree.width, "central-position": tree.centre, "pdfs": len(tree.pdfs())}


def _stats(reader: Reader) -> Facts:
    stored = speech.read_stats(reader)
    return {"type": "speaker statistics", **_sizes(stored.model), "frames": sum(part.frames for part in stored.parts)}


def _numbers(reader: Reader) -> Facts:
    """Describe a matrix, a vector, or accumulators, which open with a vector."""
    if reader.peek(2)[1:] == b"M" if reader.binary else re.match(rb"\s*\[[ \r]*\n", reader.peek(64)):
        rows, columns = reader.matrix().shape
        return {"type": "matrix", "rows": rows, "dimension": columns}
    vector = reader.vector()
    if not reader.peek(32).lstrip().startswith(b"<NUMPDFS>"):
        return {"type": "vector", "dimension": len(vector)}
    found = read_accumulators(reader, vector)
    return {
        "type": "accumulators",
        "pdfs": len(found.sizes),
        "gaussians": len(found.counts),
        "frames": float(found.counts.sum()),
        "means": found.sums is not None,
        "variances": found.squares is not None,
    }


def _labels(reader: Reader, kind: str) -> Facts:
    names = {"ali": "alignments", "post": "posteriors", "gpost": "Gaussian posteriors"}
    return {"type": names[kind], "frames": posteriors.READERS[kind](reader).num_frames}


_TAGGED: dict[bytes, Callable[[Reader], Facts]] = {
    b"<DIMENSION>": lambda reader: {"type": "adapted model", **_gmm(read_gmm(reader))},
    b"<Topology>": lambda reader: {"type": "topology", "phones": len(read_topology(reader).entry_of)},
    b"<KevStats>": _stats,
    b"<KevTransformed>": lambda reader: {"type": "transformed model", **_gmm(read_transformed(reader).gmm)},
    b"ContextDependency": _tree,
}


def _value(reader: Reader) -> Facts:
    """Tell what comes next from its first bytes, and read it."""
    head = reader.peek(1 << 16)
    line = head.split(b"\n", 1)[0].strip()
    for tag, describe in _TAGGED.items():
        if line.startswith(tag):
            return describe(reader)
    if re.match(rb"<[A-Z][a-z]\w+>\s", head.lstrip()):
        return _model(reader)
    if _GAUSS_POSTERIOR.match(head) and (reader.binary or b"[" in line):
        return _labels(reader, "gpost")
    if reader.binary:
        return _numbers(reader) if head[:1] != b"\x04" else _labels(reader, posteriors.binary_kind(reader))
    if line.startswith(b"["):
        return _labels(reader, "post") if re.search(rb"\]\s*\[", line) else _numbers(reader)
    if re.fullmatch(rb"[0-9\s]+", line):
        return _labels(reader, "ali")
    return {"type": "text", "words": len(read_words(reader))}


def _table(entries: Iterable[tuple[str, Facts]]) -> Facts:
    kinds: Counter[object] = Counter()
    facts: Facts = {}
    for key, entry in entries:
        kinds[entry.pop("type")] += 1
        facts.setdefault("first-key", key)
        for name, value in entry.items():
            if name in _SUMMED:
                facts[name] = np.add(facts.get(name, 0), value)  # type: ignore[call-overload]
            elif facts.setdefault(name, value) != value:
                facts[name] = "varies"
    return {"type": f"table of {' and '.join(map(str, kinds)) or 'nothing'}", "entries": kinds.total(), **facts}


def _flags(options: Mapping[str, object]) -> str:
    return " ".join(map(spelt, options, options.values()))


def _space(path: str) -> Facts:
    space = open_space(path, verify=True)
    return {
        "type": "speaker space",
        "method": space.method,
        "speakers": len(space.speakers),
        **_sizes(space.model),
        "silence-phones": ":".join(map(str, space.silence_phones)),
        "options": _flags(space.options),
        "chosen": _flags(space.choices) or "nothing",
        **{f"array {name}": " x ".join(map(str, array.shape)) for name, array in space.arrays.items()},
    }


def _profile(path: str) -> Facts:
    stored = profiles.StoredProfile.read(path)
    recent, folded = stored.recent, stored.folded
    return {
        "type": "speaker profile",
        "speaker": stored.name,
        **_sizes(stored.model),
        "feature-options": _flags(stored.feature_kind) or "unknown",
        "utterances": len(stored.heard),
        "frames": int(stored.cmvn[0, -1]),
        "utterances-with-features": len(recent),
        "of-those-untranscribed": sum(stored.heard[sound].transcript == UNTRANSCRIBED for sound in recent),
        "of-those-not-learnt-from": sum(not len(one.pdfs) for one in recent.values()),
        "frames-as-statistics": float(folded.means.counts.sum()) if folded else 0.0,
    }


def describe_file(source: str) -> Facts:
    """Read all of a file or a table, and give the facts about it by name."""
    if is_specifier(source):
        return _table(read_table(source, _value))
    with open_input(source) as reader:
        head = reader.peek(64)
        if head.startswith((container.SPACE.magic, profiles.FORMAT.magic)):
            if source == "-":
                reader.fail("this kind of file cannot be checked from a stream", "give its file name")
        elif head.startswith(fst.MAGIC):
            graph = fst.read_fst(reader)
            return {"type": "FST", "states": len(graph.finals), "arcs": len(graph.arcs)}
        elif _OBJECT.match(head):
            reader.begin()
            return _value(reader)
        elif not head:
            reader.fail("it is empty", "check the program that wrote it")
        else:
            return _table(read_entries(reader, _value))
    return _space(source) if head.startswith(container.SPACE.magic) else _profile(source)


def info(call: Call) -> None:
    """Describe and check a speaker space, a profile, or one of Kaldi's files or tables.

    Usage: kaldi-kev info FILE-OR-RSPEC

    All of it is read, so this also checks it: a space or a profile against its checksums, an archive to its end.
    """
    lines = (
        f"{name}: {value:.1f}\n" if isinstance(value, float) else f"{name}: {value}\n"
        for name, value in describe_file(*call.arguments(1)).items()
    )
    write_file("-", "".join(lines))
