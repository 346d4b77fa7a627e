"""Write a Kaldi data folder, with features and CMVN statistics, from lhotse manifests.

Usage: kaldi-kev from-lhotse [options] CUTS DATA-DIR
   or: kaldi-kev from-lhotse [options] RECORDINGS SUPERVISIONS DATA-DIR
"""

from dataclasses import dataclass

from kaldi_kev.audio.corpus.formats import cuts
from kaldi_kev.cli.parser import Call
from kaldi_kev.core.account import Account
from kaldi_kev.core.options import option


@dataclass(frozen=True, kw_only=True)
class FromLhotseOptions:
    """The flags of `from-lhotse`."""

    mfcc_config: str = option("", "The model's conf/mfcc.conf; without it the cuts' own features are written")


def main(call: Call) -> None:
    options = call.options(FromLhotseOptions)
    *paths, folder = call.arguments(2, 3)
    account = Account()
    cuts.export(cuts.of_manifests(paths, account), folder, options.mfcc_config or None, account)
