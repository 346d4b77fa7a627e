"""Write a Kaldi data folder, with features and CMVN statistics, from lhotse manifests.

Usage: kaldi-kev from-lhotse [options] CUTS DATA-DIR
   or: kaldi-kev from-lhotse [options] RECORDINGS SUPERVISIONS DATA-DIR
"""

import logging
from dataclasses import dataclass
from typing import Any

from kaldi_kev.cli.parser import Call
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.extras import require
from kaldi_kev.core.options import option
from kaldi_kev.interop.cuts import export_cuts

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Options:
    mfcc_config: str = option("", "The model's conf/mfcc.conf; without it the cuts' own features are written")


def _manifest(path: str, kind: str) -> Any:
    lhotse = require("lhotse", "lhotse")
    try:
        manifest = lhotse.load_manifest(path)
    except Exception as error:  # lhotse has no one class for its errors.
        raise KevError(f"{path}: lhotse cannot read it ({error}); give a manifest of a {kind}") from None
    if not isinstance(manifest, getattr(lhotse, kind)):
        raise KevError(f"{path}: it holds a {type(manifest).__name__}; give a manifest of a {kind}")
    return manifest


def main(call: Call) -> None:
    options = call.options(Options)
    *paths, folder = call.arguments(2, 3)
    if len(paths) == 1:
        cuts = _manifest(paths[0], "CutSet")
    else:
        recordings, supervisions = map(_manifest, paths, ("RecordingSet", "SupervisionSet"))
        cuts = require("lhotse", "lhotse").CutSet.from_manifests(recordings=recordings, supervisions=supervisions)
    keys = export_cuts(cuts, folder, mfcc_config=options.mfcc_config or None)
    logger.info("Wrote %d utterances to %s", len(keys), folder)
