"""Write exact KEV log-likelihoods (frames by pdfs), for latgen-faster-mapped.

Usage: kaldi-kev compute-likes [options] MODEL SPACE WEIGHTS-RSPEC FEATS-RSPEC LIKES-WSPEC

The space is one for kev, and the weights come from 'adapt --write-weights'. A speaker without
weights is scored by the unadapted model, with a warning.
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.labelled_speech import check_features
from kaldi_kev.adapt.space import open_space
from kaldi_kev.cli.parser import Call
from kaldi_kev.cli.shared import threads_option
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError, NothingDoneError
from kaldi_kev.core.options import option
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import TableWriter, read_dict, read_table, read_words
from kaldi_kev.kaldi.writer import Writer

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ComputeLikesOptions:
    """The flags of `compute-likes`."""

    utt2spk: str = option("", "Rspecifier of each utterance's speaker; without it weights are by utterance")
    objective: str = option("", "As given to adapt, if it was", choices=("", "normalised", "printed"))
    num_threads: int = threads_option()


def main(call: Call) -> None:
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
        if (own := weights.get(" ".join(owners.get(key, [key])))) is None:
            logger.warning("No weights for utterance %s: using the unadapted model", key)
            return key, model.gmm.log_likelihoods(features)
        try:
            return key, np.ascontiguousarray(exact(own, features))
        except KevError as error:
            raise KevError(f"{weights_source}: {error}") from None

    done = skipped = 0
    with TableWriter(target) as table:
        for key, scores in ordered_map(score, read_table(features_source, read_features), options.num_threads):
            if scores is not None:
                table.write(key, Writer.matrix, scores)
            done, skipped = done + (scores is not None), skipped + (scores is None)
    if not done:
        raise NothingDoneError(f"{features_source}: no usable utterance; check the features")
    logger.info("Scored %d utterances, and skipped %d", done, skipped)
