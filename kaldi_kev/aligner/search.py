"""The decoder's options, apart from it so that `--help` works without the `host` extra."""

from dataclasses import dataclass

from kaldi_kev.core.options import option


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """How widely the decoder searches, and how much it trusts the acoustic model."""

    acoustic_scale: float = option(0.1, "Scale of the acoustic log-likelihoods", above=0)
    beam: float = option(13.0, "Decoding beam", above=0)
    max_active: int = option(7000, "Most states kept at a frame", least=201, most=2**31 - 1)
