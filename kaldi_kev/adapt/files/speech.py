"""Reads speakers one at a time from Kaldi's tables: of features and labels, of our statistics, or of accumulators."""

from __future__ import annotations

import contextlib
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from kaldi_kev.adapt.labelled_speech import NUM_PARTS, LabelledSpeech, add_parts
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import BadUtteranceError, KevError, NothingDoneError, UsageError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.progress import tracked
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.stats import Stats
from kaldi_kev.kaldi.accumulators import Accumulators, read_accumulators
from kaldi_kev.kaldi.features import read_features, single
from kaldi_kev.kaldi.models import SKETCH_SIZE, AcousticModel, Fingerprint
from kaldi_kev.kaldi.posteriors import READERS, Posterior
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import Lookup, once_each, read_spk2utt, read_table
from kaldi_kev.kaldi.writer import Writer

VERSION = 1
_MODEL_FRAMES = 100  # that each Gaussian of a speaker-dependent model stands for


@dataclass(frozen=True)
class StoredStats:
    """One entry of a statistics table: a speaker's sums in parts, and the model that they belong to."""

    model: Fingerprint
    parts: list[Stats]


def write_stats(writer: Writer, stored: StoredStats) -> None:
    model = stored.model
    writer.put("<KevStats>", VERSION, "<Model>", model.gaussians, model.dim, model.structure, np.array(model.sketch))
    for part in stored.parts:
        writer.put("<Gaussians>")
        writer.integers(part.index)
        squares = np.zeros((0, 0)) if part.squares is None else part.squares
        writer.put("<Counts>", part.counts, "<Sums>", part.sums, "<Squares>", squares)
    writer.line("</KevStats>")


def _read_part(reader: Reader, model: Fingerprint) -> Stats:
    index = reader.after("<Gaussians>").integers().astype(np.int64)
    counts = single(reader.after("<Counts>").vector())
    sums = single(reader.after("<Sums>").matrix())
    squares = single(reader.after("<Squares>").matrix())
    if not len(index):
        return Stats.empty(model.dim)
    shape = (len(index), model.dim)
    ordered = index[0] >= 0 and index[-1] < model.gaussians and (np.diff(index) > 0).all()
    fitting = counts.shape == shape[:1] and sums.shape == shape and (squares.shape == shape or not squares.size)
    if not (
        ordered and fitting and all(np.isfinite(part).all() for part in (counts, sums, squares)) and counts.min() > 0
    ):
        reader.fail("the statistics are damaged", "run 'kaldi-kev acc-stats' again")
    return Stats(index, counts, sums, squares if squares.size else None)


def read_stats(reader: Reader) -> StoredStats:
    if not b"<KevStats>".startswith(reader.peek(32).lstrip()[:10]):
        reader.fail("this does not hold speaker statistics", "give what acc-stats wrote, or use --input=accs")
    version = reader.after("<KevStats>").count()
    if version > VERSION:
        reader.fail(f"the statistics have format version {version}, newer than {VERSION}", "upgrade kaldi_kev")
    model = Fingerprint(
        reader.after("<Model>").count(), reader.count(), reader.integer(), tuple(reader.vector().tolist())
    )
    if len(model.sketch) != SKETCH_SIZE:
        reader.fail("the statistics are damaged", "run 'kaldi-kev acc-stats' again")
    parts = [_read_part(reader, model) for _ in range(NUM_PARTS)]
    reader.expect("</KevStats>")
    return StoredStats(model, parts)


def _as_parts(whole: Stats) -> list[Stats]:
    return [Stats.empty(whole.sums.shape[1])] * (NUM_PARTS - 1) + [whole]


def from_accumulators(model: AcousticModel, accumulators: Accumulators, source: str) -> list[Stats]:
    gmm, counts, sums, squares = model.gmm, accumulators.counts, accumulators.sums, accumulators.squares
    if sums is None:
        raise KevError(f"{source}: the accumulators hold no sums for the means; accumulate with m in --update-flags")
    if not np.array_equal(accumulators.sizes, gmm.sizes) or sums.shape[1] != gmm.dim:
        raise KevError(f"{source}: the accumulators do not have the shape of {model.name}; accumulate with that model")
    with np.errstate(all="ignore"):
        whole = Stats.centred(gmm, np.arange(len(counts)), counts.astype(np.float64), sums, squares)
        values = (counts, whole.counts, whole.sums, whole.squares)
        if not all((np.abs(part) < 1e35).all() for part in values if part is not None) or counts.min() < 0:
            raise KevError(f"{source}: the accumulators hold a NaN, a huge sum or a negative count; accumulate again")
    return _as_parts(whole)


logger = logging.getLogger(__name__)

_SAMPLED_STEPS = 1000  # changes of state: enough to tell another model's alignments, whose ids may be in range


class Tally:
    """Adds utterances to speakers; those that cannot be used are warned about and counted."""

    def __init__(self, features_source: str, labels_source: str, allow_empty: bool = False) -> None:
        self.sources = (features_source, labels_source)
        self.allow_empty = allow_empty
        self.done = self.skipped = 0
        self._steps: list[bool] = []
        self._causes: dict[str, list[str]] = {}  # messages that differ only in names and numbers

    def add(self, speaker: LabelledSpeech, key: str, features: Array | None, labels: Posterior | None) -> None:
        try:
            if features is None or labels is None:
                hint = "; in spk2utt only spaces may separate ids, not commas" if "," in key + speaker.name else ""
                raise BadUtteranceError(f"{self.sources[features is not None]} has no entry for it{hint}")
            speaker.add_utterance(key, features, labels, *(f"{source}, entry {key!r}" for source in self.sources))
            self.done += 1
            if len(self._steps) < _SAMPLED_STEPS and labels.sizes is None and len(labels.ids) == labels.num_frames:
                self._steps += speaker.model.transitions.legal_steps(labels.ids).tolist()
        except BadUtteranceError as error:
            self.skip(key, error)

    def skip(self, key: str, error: BadUtteranceError) -> None:
        logger.warning("Skipping utterance %s: %s", key, error)
        self.skipped += 1
        self._causes.setdefault(re.sub(r"[0-9]+", "", str(error).replace(key, "")), []).append(f"{key}: {error}")

    def watch(self, speakers: Iterable[LabelledSpeech]) -> Iterator[LabelledSpeech]:
        """Pass the speakers on once some utterance has proved usable, and report at the end."""
        waiting = []
        for speaker in speakers:
            waiting.append(speaker)
            if self.done:
                yield from waiting
                waiting.clear()
        if not self.done:
            commonest = max(self._causes.values(), key=len, default=["there is none at all"])
            message = (
                f"{' and '.join(self.sources)}: no usable utterance in common ({self.skipped} skipped), "
                f"mostly as for {commonest[0]}; check that both, and spk2utt, come from the same data"
            )
            if not self.allow_empty:
                raise NothingDoneError(message)
            logger.warning("%s", message)
            yield from waiting
        if sum(self._steps) < 0.7 * len(self._steps):
            logger.warning(
                "%s: its transition-ids are not paths through this model's HMMs, so the result is probably wrong; "
                "use alignments made with this model, or convert them with convert-ali",
                self.sources[1],
            )
        logger.info("Used %d utterances, and skipped %d", self.done, self.skipped)


def stream_speakers(
    model: AcousticModel,
    features: str,
    labels: str,
    *,
    spk2utt: str | None = None,
    input: str = "post",
    allow_empty: bool = False,
) -> Iterator[LabelledSpeech]:
    """Read speakers from tables, in byte order. Without `spk2utt` each utterance is one, as it comes."""
    if input not in READERS:
        raise UsageError(f"--input={input}: not a kind of labels; choose one of {', '.join(READERS)}")
    tally = Tally(features, labels, allow_empty)
    read = READERS[input]

    def by_utterance() -> Iterator[LabelledSpeech]:
        matrices = once_each(read_table(features, read_features), features)
        with Lookup(labels, read) as table, contextlib.closing(matrices):
            for key, matrix in tracked("utterances", matrices):
                speaker = LabelledSpeech(model, key)
                tally.add(speaker, key, matrix, table.take(key))
                yield speaker

    def by_speaker(groups: dict[str, list[str]]) -> Iterator[LabelledSpeech]:
        wanted = {key for keys in groups.values() for key in keys}
        with Lookup(features, read_features, wanted) as matrices, Lookup(labels, read, wanted) as table:
            for name, keys in tracked("speakers", groups.items()):
                speaker = LabelledSpeech(model, name)
                for key in keys:
                    tally.add(speaker, key, matrices.take(key), table.take(key))
                yield speaker

    return tally.watch(by_speaker(read_spk2utt(spk2utt)) if spk2utt else by_utterance())


def stream_statistics(
    model: AcousticModel,
    rspecifier: str,
    *,
    spk2utt: str | None = None,
    input: str = "stats",
    allow_empty: bool = False,
) -> Iterator[LabelledSpeech]:
    """Read speakers from statistics. Entries add up by key, and with `spk2utt` by speaker."""
    if input not in ("stats", "accs"):
        raise UsageError(f"--input={input}: not a kind of statistics; choose stats or accs")

    def read(reader: Reader) -> list[Stats]:
        if reader.peek(32).lstrip().startswith((b"<TransitionModel>", b"<DIMENSION>")):
            reader.fail("this is a model, not statistics", "to learn from models, use kaldi-kev train --input=mdl")
        if input == "accs":
            return from_accumulators(model, read_accumulators(reader), reader.source)
        stored = read_stats(reader)
        model.require(stored.model, reader.source, "run 'kaldi-kev acc-stats' with this model")
        return stored.parts

    groups = read_spk2utt(spk2utt) if spk2utt else None
    owners = None if groups is None else {key: name for name, keys in groups.items() for key in (*keys, name)}
    with contextlib.closing(Shelf[list[Stats]]()) as shelf:
        frames = 0.0
        for key, parts in read_table(rspecifier, read, owners):
            name = owners[key] if owners else key
            shelf[name] = add_parts(shelf.pop(name), parts) if name in shelf else parts
            frames += sum(part.frames for part in parts)
        if not frames:
            message = f"{rspecifier}: no frames for any speaker; check its keys against spk2utt"
            if not allow_empty:
                raise NothingDoneError(message)
            logger.warning("%s", message)
        for name in tracked("speakers", sorted(groups or shelf, key=encode)):
            speaker = LabelledSpeech(model, name)
            if name in shelf:
                speaker.add_parts(shelf.pop(name))
            yield speaker


def of_model(model: AcousticModel, name: str, gmm: Gmm) -> LabelledSpeech:
    """Make a reference speaker of a speaker-dependent model, by statistics whose most likely means are its own."""
    counts = np.full(gmm.num_gaussians, _MODEL_FRAMES, np.float32)
    speaker = LabelledSpeech(model, name)
    speaker.add_parts(_as_parts(Stats(np.arange(len(counts)), counts, counts[:, None] * (gmm.means - model.gmm.means))))
    speaker.is_model = True
    return speaker


def stream_models(model: AcousticModel, rspecifier: str) -> Iterator[LabelledSpeech]:
    """Read reference speakers from a table of their models, which may be whole ones or bare GMMs."""
    for name, gmm in once_each(read_table(rspecifier, model.read_adapted), rspecifier):
        yield of_model(model, name, gmm)
