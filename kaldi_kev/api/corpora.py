"""The public API on whole corpora of recordings: the commands, as functions."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

from kaldi_kev import methods
from kaldi_kev.api.checking import Cuts, Threads, checked
from kaldi_kev.api.models import Space
from kaldi_kev.audio.align import align_corpus
from kaldi_kev.audio.corpus.formats.cuts import export, of_cuts
from kaldi_kev.audio.enrol import Enrolled, enrol_corpus
from kaldi_kev.audio.options import AlignOptions, CorpusOptions, EnrolOptions
from kaldi_kev.audio.table import UtteranceCheck
from kaldi_kev.audio.train_space import learn_space
from kaldi_kev.core.account import Account
from kaldi_kev.core.options import build, fields_of
from kaldi_kev.kaldi.streams import PathName


def _paths(**given: PathName | None) -> dict[str, str]:
    return {name: os.fspath(path) for name, path in given.items() if path is not None}


def _reading(options: Mapping[str, object]) -> dict[str, object]:
    """Turn keywords into the flags for reading a corpus, where even a channel's number is a string."""
    return {name: str(value) if name == "channel" else value for name, value in options.items()}


@checked
def align(
    model: PathName,
    corpus: PathName,
    grids: PathName,
    *,
    lang: PathName | None = None,
    lexicon: PathName | None = None,
    mfcc_config: PathName | None = None,
    space: PathName | None = None,
    overwrite: bool = False,
    num_threads: Threads = 0,
    write_ctm: PathName | None = None,
    **reading: object,
) -> list[UtteranceCheck]:
    """Write a TextGrid for each recording of `corpus` into `grids`, as `kaldi-kev align` does (`host` extra).

    The arguments are those of `enrol`. Returns the rows of `utterances.csv`.

    >>> rows = align("english.zip", "recordings", "grids", lexicon="english.dict", overwrite=True)
    """
    paths = _paths(lang=lang, lexicon=lexicon, mfcc_config=mfcc_config, space=space, write_ctm=write_ctm)
    flags = {"overwrite": overwrite, "num_threads": num_threads}
    options = build(AlignOptions, paths | flags | _reading(reading), "align")
    return align_corpus(Path(model), Path(corpus), Path(grids), options)


@checked
def enrol(
    model: PathName,
    corpus: PathName,
    out: PathName,
    *,
    lang: PathName | None = None,
    lexicon: PathName | None = None,
    mfcc_config: PathName | None = None,
    space: PathName | None = None,
    pooled: bool = False,
    write_textgrids: PathName | None = None,
    overwrite: bool = False,
    num_threads: Threads = 0,
    transform: bool = False,
    output: str = "both",
    add: bool = False,
    graph: PathName | None = None,
    cohort: bool = True,
    write_ctm: PathName | None = None,
    **reading: object,
) -> dict[str, Enrolled]:
    """Write an adapted model for each speaker of `corpus` into `out`, as `kaldi-kev enrol` does (`host` extra).

    `model` is an experiment folder or an MFA model. Returns each speaker's folder, seconds and gain.
    `reading` are the flags `speaker`, `tiers`, `channel`, `notes`, `dialect` and `keep_suspects`.
    Unless `num_threads` is 1, worker processes are forked: by default one for each core.

    >>> enrol("english.zip", "recordings", "adapted", lexicon="english.dict")["alice"].folder  # doctest: +SKIP
    """
    paths = _paths(lang=lang, lexicon=lexicon, mfcc_config=mfcc_config, space=space, graph=graph)
    paths |= _paths(write_textgrids=write_textgrids, write_ctm=write_ctm)
    flags = {"overwrite": overwrite, "num_threads": num_threads}
    forms = {"pooled": pooled, "transform": transform, "output": output, "add": add, "cohort": cohort}
    options = build(EnrolOptions, paths | flags | forms | _reading(reading), "enrol")
    return enrol_corpus(Path(model), Path(corpus), Path(out), options)


enroll = enrol


@checked
def train_space(
    model: PathName,
    corpus: PathName,
    *,
    lang: PathName | None = None,
    lexicon: PathName | None = None,
    mfcc_config: PathName | None = None,
    method: str = methods.DEFAULT,
    num_threads: Threads = 0,
    **options: object,
) -> Space:
    """Learn a space from the speakers of `corpus`, as `kaldi-kev train-space` does. Save it for `enrol` to use."""
    paths = _paths(lang=lang, lexicon=lexicon, mfcc_config=mfcc_config)
    reading = _reading({name: options.pop(name) for name in fields_of(CorpusOptions) if name in options})
    settings = build(CorpusOptions, {**paths, **reading, "num_threads": num_threads}, "train_space")
    return Space(learn_space(Path(model), Path(corpus), settings, method, options))


@checked
def export_cuts(cuts: Cuts, folder: PathName, *, mfcc_config: PathName | None = None) -> dict[str, str]:
    """Write each supervision of a lhotse `CutSet` as an utterance of a Kaldi data folder.

    With `mfcc_config`, the `conf/mfcc.conf` that the model was trained with, Kaldi's MFCCs are
    computed from the audio. Without it the cuts' own features are written. A supervision that
    cannot be used is left out, with a warning.

    Returns each supervision id's utterance id, which starts with the speaker, as Kaldi needs.
    """
    account = Account()
    return export(of_cuts(cuts, account), folder, mfcc_config, account)
