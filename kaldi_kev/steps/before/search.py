"""The options with which Kaldi's decoders search in a step's passes."""

from __future__ import annotations

from pathlib import Path

from kaldi_kev.adapt.searches import Search, label_search, last_search
from kaldi_kev.kaldi.fst import read_header
from kaldi_kev.kaldi.streams import read_object
from kaldi_kev.steps.before.request import Request

_MIN_ACTIVE = 200  # as in Kaldi's programs
_LABEL_MIN_ACTIVE = 50


def graph_states(request: Request) -> int:
    """Count the states of the graph with which a step decodes."""
    return read_object(Path(request.label_graph or request.lang, "HCLG.fst"), read_header).num_states


def _options(search: Search, min_active: int = _MIN_ACTIVE) -> list[str]:
    limits = {
        "beam": search.beam,
        "lattice-beam": search.lattice_beam,
        "max-active": search.max_active,
        "min-active": min(min_active, search.max_active - 1),
    }
    flags = (f"--{name}={round(value, 4)}" for name, value in limits.items() if value)
    return [f"--acoustic-scale={search.scale}", *flags]


def _for_decoding(request: Request) -> dict[str, str | list[str]]:
    """Name the programs and the options of the last pass, and of the passes that only give labels."""
    states, given = graph_states(request), Search(request.acwt, request.beam, request.max_active, request.lattice_beam)
    last = last_search(states, given if request.step == "decode" else None)
    labels = label_search(states, last, Search(request.label_acwt, request.first_beam, request.first_max_active))
    decoder, lattice_post = ["latgen-faster-mapped"], ["lattice-to-post", f"--acoustic-scale={labels.scale}"]
    if request.num_threads > 1:
        decoder = ["latgen-faster-mapped-parallel", f"--num-threads={request.num_threads}"]
    return {
        "decoder": decoder,
        "search": _options(last),
        "lattice_post": lattice_post,
        "label_decoder": decoder if labels.lattice_beam else ["decode-faster-mapped"],
        "label_search": _options(labels, _LABEL_MIN_ACTIVE),
        "label_tables": ["ark:-"] if labels.lattice_beam else ["ark:/dev/null", "ark:-"],  # words, then alignments
        "label_post": lattice_post if labels.lattice_beam else ["ali-to-post"],
    }


def search_options(request: Request, *, has_untranscribed: bool) -> dict[str, str | list[str]]:
    """Give the script's variables for the passes that decode or make lattices."""
    if request.step == "align_lats":
        # A search narrower than that of kev/align.sh would lose the best path of a speaker who fits badly.
        scale, beam, kept = request.acoustic_scale, max(request.beam, request.final_beam), request.final_beam
        return {
            "search": _options(Search(scale, beam, request.max_active, kept)),
            "retry_search": _options(Search(scale, max(request.retry_beam, beam), 2**31 - 1, kept)),
        }
    return _for_decoding(request) if request.step == "decode" or has_untranscribed else {}
