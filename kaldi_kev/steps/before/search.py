"""The options with which Kaldi's decoders search in a step's passes."""

from __future__ import annotations

from kaldi_kev.adapt.settings import label_search
from kaldi_kev.steps.before.request import Request

_MIN_ACTIVE = 200  # as in Kaldi's programs
_USUAL_DECODE = 0.083333, 13.0, 6.0  # the acoustic scale, beam and lattice beam of decode.sh
_LABEL_LATTICE_BEAM, _LABEL_MIN_ACTIVE = 3.0, 50


def _options(scale: float, beam: float, lattice_beam: float, most: int, least: int) -> list[str]:
    limits = {"beam": beam, "lattice-beam": lattice_beam, "max-active": most, "min-active": min(least, most - 1)}
    return [f"--acoustic-scale={scale}", *(f"--{name}={round(value, 4)}" for name, value in limits.items())]


def _for_labels(request: Request, scale: float, beam: float, lattice_beam: float) -> dict[str, str | list[str]]:
    """Derive the search of passes that only give labels from that of a last pass."""
    scale, beam = label_search(scale, beam, request.first_beam, request.label_acwt)
    options = _options(scale, beam, min(lattice_beam, _LABEL_LATTICE_BEAM), request.first_max_active, _LABEL_MIN_ACTIVE)
    return {"label_search": options, "label_acwt": str(scale)}


def search_options(request: Request, *, has_untranscribed: bool) -> dict[str, str | list[str]]:
    """Give the script's variables for the passes that make lattices."""
    if request.step == "decode":
        last = request.acwt, request.beam, request.lattice_beam
        return {"search": _options(*last, request.max_active, _MIN_ACTIVE), **_for_labels(request, *last)}
    if request.step == "align_lats":
        # A search narrower than that of kev/align.sh would lose the best path of a speaker who fits badly.
        scale, beam, kept = request.acoustic_scale, max(request.beam, request.final_beam), request.final_beam
        return {
            "search": _options(scale, beam, kept, request.max_active, _MIN_ACTIVE),
            "retry_search": _options(scale, max(request.retry_beam, beam), kept, 2**31 - 1, _MIN_ACTIVE),
        }
    return _for_labels(request, *_USUAL_DECODE) if has_untranscribed else {}
