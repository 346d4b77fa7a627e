"""The commands that adapt on Kaldi's tables, and the options that they share.

A recipe starts them many times, so only those that adapt import the estimator.
"""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_kev import methods
from kaldi_kev.adapt.files.models import Sink, model_folder, model_table
from kaldi_kev.adapt.files.speech import StoredStats, stream_models, stream_speakers, stream_statistics, write_stats
from kaldi_kev.adapt.labelled_speech import LabelledSpeech, check_features, map_speakers
from kaldi_kev.adapt.space import open_space
from kaldi_kev.cli.parser import Call
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError, NothingDoneError, UsageError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.options import option, report_unused, unused_in
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.models import AcousticModel, open_model
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import Lookup, TableWriter, is_specifier, read_dict, read_spk2utt, read_table, read_words
from kaldi_kev.kaldi.writer import Writer

logger = logging.getLogger(__name__)

SILENCE_HELP = "Silence phones, such as 1:2:3; the contents of phones/silence.csl"
SPK2UTT_HELP = "Rspecifier of speakers' utterances; without it each utterance is a speaker"
EMPTY_HELP = "Only warn if no utterance is usable; for a job that is one of several"
TRAINED_HELP = "gp, ev, ev-map, ev-mllr, kev, ekev, ppca, rsw, or an installed one that trains"


def threads_option() -> int:
    return option(1, "Cores to use; the result does not depend on them", least=1, most=1024)


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """The flags of commands that read speakers from Kaldi's tables."""

    spk2utt: str = option("", SPK2UTT_HELP)
    input: str = option(
        "post",
        "What POST-RSPEC holds. With stats or accs, leave FEATS-RSPEC out",
        choices=("post", "ali", "gpost", "stats", "accs"),
    )
    allow_empty: bool = option(False, EMPTY_HELP)
    num_threads: int = threads_option()

    @property
    def has_frames(self) -> bool:
        """Whether the input is features with labels, and not statistics."""
        return self.input not in ("stats", "accs", "mdl")

    def open(self, call: Call) -> tuple[AcousticModel, Iterator[LabelledSpeech], str]:
        """Take the command's arguments, and return the model, the speakers (not yet read) and the output's name."""
        path, *tables, output = call.arguments(4 if self.has_frames else 3)
        model = open_model(path)
        if self.input == "mdl":
            return model, stream_models(model, *tables), output
        stream: Callable[..., Iterator[LabelledSpeech]] = stream_speakers if self.has_frames else stream_statistics
        speakers = stream(model, *tables, spk2utt=self.spk2utt, input=self.input, allow_empty=self.allow_empty)
        return model, speakers, output


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """The flags of commands that write adapted models."""

    output: str = option(
        "table", "With mdl, the last argument is a folder, which gets SPEAKER/final.mdl", choices=("table", "mdl")
    )
    binary: bool = option(
        True,
        "Write whole models in binary; a table follows its specifier",
        ignored=lambda run: run.output == "table" and "a table follows its specifier, which is ark,t: for text",
    )

    def open(self, target: str) -> contextlib.AbstractContextManager[Sink]:
        if self.output == "table":
            return model_table(target)
        if is_specifier(target):
            raise UsageError(f"{target}: --output=mdl writes into a folder; give the folder's name")
        return model_folder(target, self.binary)


def _why_no_update_flags(options: AccStatsOptions) -> str:
    if not options.has_frames:
        return "statistics are added up as they are, with squares only if all have them"
    return "" if options.keeps_squares or set(options.update_flags) <= set("mwt") else "its letters are m, v and w"


@dataclass(frozen=True, kw_only=True)
class AccStatsOptions(InputOptions):
    """The flags of `acc-stats`."""

    update_flags: str = option(
        "m", "With v, also keep the squares that MAP of variances needs", ignored=_why_no_update_flags
    )

    @property
    def keeps_squares(self) -> bool:
        return "v" in self.update_flags or "a" in self.update_flags


def acc_stats(call: Call) -> None:
    """Accumulate each speaker's statistics, for train and adapt with --input=stats.

    Usage: kaldi-kev acc-stats [options] MODEL FEATS-RSPEC POST-RSPEC STATS-WSPEC
       or: kaldi-kev acc-stats --input=stats|accs [options] MODEL STATS-RSPEC STATS-WSPEC

    Wherever statistics are read, entries with the same key add up, so "ark:cat stats.*.ark |" joins
    the output of several jobs. The second form writes those sums.
    """
    options = call.options(AccStatsOptions)
    model, speakers, target = options.open(call)
    report_unused(call.given, unused_in(options))
    frames = []  # of each speaker
    with TableWriter(target) as table:
        for name, parts in map_speakers(
            lambda one: one.parts(options.keeps_squares), model, speakers, options.num_threads
        ):
            table.write(name, write_stats, StoredStats(model.fingerprint, parts))
            frames.append(sum(part.frames for part in parts))
    logger.info("Wrote the statistics of %d speakers, over %.0f frames", len(frames), sum(frames))


@dataclass(frozen=True, kw_only=True)
class AdaptOptions(InputOptions):
    """The flags of `adapt` that every method shares."""

    space: str = option("", "A speaker space; it brings the method, its options and the silence phones")
    method: str = option(
        "", f"Without a space: {methods.DEFAULT} (the default), map, mllr, mllr-map, krr, or an installed one"
    )
    silence_phones: str = option("", SILENCE_HELP)
    write_weights: str = option("", "Wspecifier for each speaker's weights in the space, as vectors")


def adapt(call: Call) -> None:
    """Adapt a model to each speaker, and write the table that gmm-latgen-map decodes.

    Usage: kaldi-kev adapt [options] MODEL FEATS-RSPEC POST-RSPEC MODELS-WSPEC
       or: kaldi-kev adapt --input=stats|accs [options] MODEL STATS-RSPEC MODELS-WSPEC

    Every speaker gets a model: the unadapted one, with a warning, if they have no usable speech.
    """
    from kaldi_kev.adapt.estimator import Estimator, choose_method

    options, output = call.options(AdaptOptions), call.options(OutputOptions, "Output")
    space = open_space(options.space) if options.space else None
    method = choose_method(space, options.method)
    settings = call.values(methods.find(method).Options, f"Options of {method}")
    model, speakers, target = options.open(call)
    if options.write_weights and space is None:
        raise UsageError("--write-weights: without a space there are no weights; give --space")
    adapter = Estimator(model, space, method=method, silence_phones=options.silence_phones, **settings)
    report_unused(call.given, [*unused_in(output), *adapter.unused(has_frames=options.has_frames)])
    gain, frames = 0.0, []  # the total gain, and each speaker's frames
    weights_table = TableWriter(options.write_weights) if options.write_weights else contextlib.nullcontext()
    with weights_table as weights, output.open(target) as sink:

        def work(speaker: LabelledSpeech) -> tuple[bytes, Array | None, float, float]:
            result = adapter.adapt(speaker)
            return sink.serialise(result.model), result.weights, result.gain, result.frames

        for name, (content, place, own_gain, own_frames) in map_speakers(work, model, speakers, options.num_threads):
            sink.put(name, content)
            if weights and place is not None:
                weights.write(name, Writer.vector, place)
            gain += own_gain * own_frames
            frames.append(own_frames)
    logger.info(
        "Adapted %d of %d speakers by %s: the overall gain is %.4f in log-likelihood per frame over %.0f frames",
        *(np.count_nonzero(frames), len(frames), method, gain / max(sum(frames), 1e-10), sum(frames)),
    )


@dataclass(frozen=True, kw_only=True)
class ComputeLikesOptions:
    """The flags of `compute-likes`."""

    utt2spk: str = option("", "Rspecifier of each utterance's speaker; without it weights are by utterance")
    objective: str = option("", "As given to adapt, if it was", choices=("", "normalised", "printed"))
    num_threads: int = threads_option()


def compute_likes(call: Call) -> None:
    """Write exact KEV log-likelihoods (frames by pdfs), for latgen-faster-mapped.

    Usage: kaldi-kev compute-likes [options] MODEL SPACE WEIGHTS-RSPEC FEATS-RSPEC LIKES-WSPEC

    The space is one for kev, and the weights come from 'adapt --write-weights'. A speaker without
    weights is scored by the unadapted model, with a warning.
    """
    from kaldi_kev.adapt.estimator import Estimator

    options = call.options(ComputeLikesOptions)
    model_path, space_path, weights_source, features_source, target = call.arguments(5)
    model = open_model(model_path)
    settings: dict[str, Any] = {"objective": options.objective} if options.objective else {}
    exact = Estimator(model, open_space(space_path), method="kev", **settings).exact_scorer()
    weights = read_dict(weights_source, Reader.vector)
    owners = read_dict(options.utt2spk, read_words) if options.utt2spk else {}

    def score(entry: tuple[str, Array]) -> tuple[str, Array | None]:
        key, features = entry
        try:
            check_features(model, features, f"{features_source}, entry {key!r}")
        except BadUtteranceError as error:
            logger.warning("Skipping utterance %s: %s", key, error)
            return key, None
        speaker = " ".join(owners.get(key, [key]))
        if speaker not in weights:
            logger.warning("No weights for utterance %s: using the unadapted model", key)
            return key, model.gmm.log_likelihoods(features)
        try:
            return key, np.ascontiguousarray(exact(weights[speaker], features))
        except KevError as error:
            raise KevError(f"{weights_source}: {error}") from None

    done = skipped = 0
    with TableWriter(target) as table:
        for key, scores in ordered_map(score, read_table(features_source, read_features), options.num_threads):
            if scores is None:
                skipped += 1
            else:
                table.write(key, Writer.matrix, scores)
                done += 1
    if not done:
        raise NothingDoneError(f"{features_source}: no usable utterance; check the features")
    logger.info("Scored %d utterances, and skipped %d", done, skipped)


@dataclass(frozen=True, kw_only=True)
class CopyModelsOptions(OutputOptions):
    """The flags of `copy-models`."""

    spk2utt: str = option("", "Rspecifier of the speakers to write")


def _entries(model: AcousticModel, source: str, spk2utt: str) -> Iterator[tuple[str, Gmm | None]]:
    read = functools.partial(model.read_adapted, any_means=True)
    if not spk2utt:
        yield from read_table(source, read)
        return
    names = read_spk2utt(spk2utt)
    with Lookup(source, read, names) as table:
        yield from ((name, table.take(name)) for name in names)


def copy_models(call: Call) -> None:
    """Copy a table of adapted models, or turn it into whole .mdl files.

    Usage: kaldi-kev copy-models [options] MODEL MODELS-RSPEC MODELS-WSPEC

    With --spk2utt, exactly those speakers are written, in byte order. One who is not in the table
    gets MODEL, with a warning: gmm-latgen-map would drop their utterances and still exit with 0.
    """
    options = call.options(CopyModelsOptions)
    path, source, target = call.arguments(3)
    report_unused(call.given, unused_in(options))
    model, count = open_model(path), 0
    with options.open(target) as write:
        for name, gmm in _entries(model, source, options.spk2utt):
            if gmm is None:
                logger.warning("No model for speaker %s: using the unadapted one", name)
            write(name, model.with_gmm(gmm or model.gmm))
            count += 1
        if not count:
            raise NothingDoneError(f"{options.spk2utt or source}: it names no speaker; check the program that wrote it")
    logger.info("Wrote %d models", count)
