"""The commands that work with lhotse and k2."""

from __future__ import annotations

import logging
from dataclasses import dataclass

from kaldi_kev.adapt.labelled_speech import check_features
from kaldi_kev.cli.parser import Call
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError, KevError, NothingDoneError
from kaldi_kev.core.options import option
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.fst import read_fst
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.posteriors import write_posterior
from kaldi_kev.kaldi.tables import Lookup, TableWriter, read_table

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class FromLhotseOptions:
    """The flags of `from-lhotse`."""

    mfcc_config: str = option("", "The model's conf/mfcc.conf; without it the cuts' own features are written")


def from_lhotse(call: Call) -> None:
    """Write a Kaldi data folder, with features and CMVN statistics, from lhotse manifests.

    Usage: kaldi-kev from-lhotse [options] CUTS DATA-DIR
       or: kaldi-kev from-lhotse [options] RECORDINGS SUPERVISIONS DATA-DIR
    """
    from kaldi_kev.audio.corpus.formats import cuts

    options = call.options(FromLhotseOptions)
    *paths, folder = call.arguments(2, 3)
    account = Account()
    cuts.export(cuts.of_manifests(paths, account), folder, options.mfcc_config or None, account)


@dataclass(frozen=True, kw_only=True)
class ForwardBackwardOptions:
    """The flags of `forward-backward`."""

    acoustic_scale: float = option(1.0, "Scale of the log-likelihoods; less gives softer posteriors", above=0)
    min_post: float = option(1e-4, "Smaller posteriors are dropped", least=0, most=1)


def forward_backward(call: Call) -> None:
    """Write soft state posteriors from each utterance's transcript graph. It needs k2.

    Usage: kaldi-kev forward-backward [options] MODEL GRAPHS-RSPEC FEATS-RSPEC POST-WSPEC

    The graphs must carry their transition probabilities, as those of
    compile-train-graphs --transition-scale=1 --self-loop-scale=1 do.
    """
    options = call.options(ForwardBackwardOptions)
    path, graphs, features, target = call.arguments(4)
    from kaldi_kev.audio.aligner.forward_backward import forward_backward as posteriors_of

    model, done, skipped = open_model(path), 0, 0
    with TableWriter(target) as table, Lookup(features, read_features) as matrices:
        for key, graph in read_table(graphs, read_fst):
            if graph.arcs["input"].max(initial=0) > model.transitions.num_ids:
                raise KevError(f"{graphs}, entry {key!r}: a transition-id is out of range; compile it with {path}")
            try:
                matrix = matrices.take(key)
                if matrix is None:
                    raise BadUtteranceError(f"{features} has no entry for it")
                check_features(model, matrix, f"{features}, entry {key!r}")
                scores = options.acoustic_scale * model.gmm.log_likelihoods(matrix)[:, model.transitions.pdf_of]
                table.write(key, write_posterior, posteriors_of(graph, scores, options.min_post))
                done += 1
            except BadUtteranceError as error:
                logger.warning("Skipping utterance %s: %s", key, error)
                skipped += 1
        if not done:
            raise NothingDoneError(f"{graphs} and {features}: no usable utterance in common; check that they match")
    logger.info("Wrote posteriors for %d utterances, and skipped %d", done, skipped)
