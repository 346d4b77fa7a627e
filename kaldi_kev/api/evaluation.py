"""The public API for comparing methods: the command `evaluate`, as a function."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from kaldi_kev.api.checking import MethodName, checked, options_among
from kaldi_kev.audio.aligner.decoder import SearchOptions
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import fields_of
from kaldi_kev.evaluation import scores
from kaldi_kev.evaluation.evaluate import EvaluateOptions
from kaldi_kev.evaluation.evaluate import evaluate as compare
from kaldi_kev.kaldi.streams import PathName


@checked
def evaluate(
    exp: PathName,
    data: PathName,
    scored: PathName,
    lists: Iterable[PathName] = (),
    *,
    methods: Iterable[MethodName] = (),
    baseline: MethodName = "unadapted",
    eigenvoices: Iterable[float] = (),
    acoustic_scales: Iterable[float] = (),
    train_data: PathName | None = None,
    ali_dir: PathName | None = None,
    space: PathName | None = None,
    graph: PathName | None = None,
    lang: PathName | None = None,
    transforms: PathName | None = None,
    output_dir: PathName | None = None,
    **options: object,
) -> list[dict[str, Any]]:
    """Measure error rates by method and amount of speech, as `kaldi-kev evaluate` does (`host` extra).

    Args:
        exp: The experiment folder.
        data: The data folder of the test speakers.
        scored: A file that lists the utterances to decode.
        lists: Files that each list utterances to adapt on. Those named NAME.1, NAME.2 and so on are averaged.
        methods: The systems to compare: subclasses of `Method`, or texts such as "ekev:beta=0.02".
        baseline: The system that paired differences are taken against. It is run too.
        eigenvoices: Numbers of eigenvoices, with each of which every eigenspace method is run too.
        acoustic_scales: More scales for the last pass; each system gets its best.
        train_data: The reference speakers' data folder, from which spaces are trained.
        ali_dir: Their alignments; by default `exp`, and "none" aligns them here.
        space: A space to use for its method, in place of training one.
        graph: The graph folder; by default `exp/graph`.
        lang: A lang folder to align with; by default the lexicon in the graph folder.
        transforms: A folder of stored fMLLR transforms, NAME.LIST.trans, to score and to stack on.
        output_dir: A folder for the report.
        **options: The command's other flags, with `_` for `-`.

    Returns:
        A dictionary for each condition and system, as `pandas.DataFrame` takes them. docs/research.md has the keys.
    """
    given = dict(locals())
    for name in ("methods", "eigenvoices", "acoustic_scales"):
        items = [str(item) for item in given[name]]
        if len(set(items)) < len(items):
            raise UsageError(f"evaluate: {name} has two items of the same name; remove or rename one")
        given[name] = ",".join(items)
    search = {name: options.pop(name) for name in fields_of(SearchOptions) if name in options}
    settings = options_among(EvaluateOptions, given, "evaluate", options)
    paths = (os.fspath(path) for path in (exp, data, scored, *lists))
    return scores.flat(compare(settings, options_among(SearchOptions, search, "evaluate"), *paths))
