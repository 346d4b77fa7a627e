"""Adapt a model to each speaker, and write the table that gmm-latgen-map decodes.

Usage: kaldi-kev adapt [options] MODEL FEATS-RSPEC POST-RSPEC MODELS-WSPEC
   or: kaldi-kev adapt --input=stats|accs [options] MODEL STATS-RSPEC MODELS-WSPEC

Every speaker gets a model: the unadapted one, with a warning, if they have no usable speech.
"""

import contextlib
import logging
from dataclasses import dataclass

from kaldi_kev import methods
from kaldi_kev.adapt.estimator import Estimator, choose_method
from kaldi_kev.adapt.labelled_speech import LabelledSpeech, map_speakers
from kaldi_kev.adapt.space import open_space
from kaldi_kev.cli.parser import Call
from kaldi_kev.cli.shared import SILENCE_HELP, InputOptions, OutputOptions
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import option, report_unused
from kaldi_kev.kaldi.tables import TableWriter
from kaldi_kev.kaldi.writer import Writer

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class AdaptOptions(InputOptions):
    """The flags of `adapt` that every method shares."""

    space: str = option("", "A speaker space; it brings the method, its options and the silence phones")
    method: str = option("", f"Without a space: {methods.DEFAULT} (the default), map, mllr, mllr-map or krr")
    silence_phones: str = option("", SILENCE_HELP)
    write_weights: str = option("", "Wspecifier for each speaker's weights in the space, as vectors")


def main(call: Call) -> None:
    options, output = call.options(AdaptOptions), call.options(OutputOptions, "Output")
    space = open_space(options.space) if options.space else None
    method = choose_method(space, options.method)
    settings = call.values(methods.find(method).Options, f"Options of {method}")
    model, speakers, target = options.open(call)
    if options.write_weights and space is None:
        raise UsageError("--write-weights: without a space there are no weights; give --space")
    adapter = Estimator(model, space, method=method, silence_phones=options.silence_phones, **settings)
    report_unused(call.given, [*output.unused(), *adapter.unused(has_frames=options.has_frames)])
    gain = frames = adapted = count = 0.0
    with contextlib.ExitStack() as stack:
        weights = stack.enter_context(TableWriter(options.write_weights)) if options.write_weights else None
        sink = stack.enter_context(output.open(target))

        def adapt(speaker: LabelledSpeech) -> tuple[bytes, Array | None, float, float]:
            result = adapter.adapt(speaker)
            return sink.serialise(result.model), result.weights, result.gain, result.frames

        for name, (content, place, own_gain, own_frames) in map_speakers(adapt, model, speakers, options.num_threads):
            sink.put(name, content)
            if weights is not None and place is not None:
                weights.write(name, Writer.vector, place)
            gain, frames = gain + own_gain * own_frames, frames + own_frames
            adapted, count = adapted + (own_frames > 0), count + 1
    logger.info(
        "Adapted %d of %d speakers by %s: the overall gain is %.4f in log-likelihood per frame over %.0f frames",
        *(adapted, count, method, gain / max(frames, 1e-10), frames),
    )
