"""The public API on whole corpora of recordings: the commands, as functions.

A keyword reaches the command's option of the same name, so the signature is the only place that lists it.
"""

from __future__ import annotations

from pathlib import Path

from kaldi_kev import methods
from kaldi_kev.api.checking import Cuts, MethodName, Threads, checked, options_among
from kaldi_kev.api.models import Space
from kaldi_kev.audio.align import align_corpus
from kaldi_kev.audio.corpus.formats.cuts import export, of_cuts
from kaldi_kev.audio.enrol import Enrolled, enrol_corpus
from kaldi_kev.audio.options import AlignOptions, CorpusOptions, EnrolOptions
from kaldi_kev.audio.table import UtteranceCheck
from kaldi_kev.audio.train_space import learn_space
from kaldi_kev.core.account import Account
from kaldi_kev.core.options import fields_of
from kaldi_kev.kaldi.streams import PathName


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
    method: MethodName = "",
    **reading: object,
) -> list[UtteranceCheck]:
    """Write a TextGrid for each recording of a corpus, as `kaldi-kev align` does (`host` extra).

    Args:
        model: A Kaldi experiment folder, or an MFA model: its zip, or that unpacked.
        corpus: A Kaldi data folder, a folder of recordings with their transcripts, or lhotse manifests.
        grids: The folder that gets the TextGrids and `utterances.csv`.
        lang: A lang folder, for the pronunciations.
        lexicon: Or a dictionary: on each line a word, perhaps probabilities, and phones.
        mfcc_config: The model's `conf/mfcc.conf`; an MFA model has its own options.
        space: A speaker space; by default the one in `model` if there is one, and "none" for none.
        overwrite: Whether to replace TextGrids that exist.
        num_threads: The cores to use, or 0 for all. Unless it is 1, worker processes are forked.
        write_ctm: A file for the words' times in each recording, as Kaldi's CTM.
        method: The method to adapt by; by default that of the space, else gp.
        **reading: The flags `speaker`, `tiers`, `channel`, `notes`, `dialect` and `keep_suspects`.

    Returns:
        The rows of `utterances.csv`.

    >>> rows = align("english.zip", "recordings", "grids", lexicon="english.dict", overwrite=True)
    """
    options = options_among(AlignOptions, locals(), "align", reading)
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
    method: MethodName = "",
    fmllr_update_type: str = "full",
    **reading: object,
) -> dict[str, Enrolled]:
    """Write an adapted model for each speaker of a corpus, as `kaldi-kev enrol` does (`host` extra).

    Args:
        model: A Kaldi experiment folder, or an MFA model: its zip, or that unpacked.
        corpus: A Kaldi data folder, a folder of recordings with their transcripts, or lhotse manifests.
        out: The folder that gets each speaker's folder or profile.
        lang: A lang folder, for the pronunciations.
        lexicon: Or a dictionary: on each line a word, perhaps probabilities, and phones.
        mfcc_config: The model's `conf/mfcc.conf`; an MFA model has its own options.
        space: A speaker space; by default the one in `model` if there is one, and "none" for none.
        pooled: Whether to make one model for the whole corpus, `out/pooled`.
        write_textgrids: A folder for each recording's word and phone tiers, as `align` writes them.
        overwrite: Whether to replace models and TextGrids that exist.
        num_threads: The cores to use, or 0 for all. Unless it is 1, worker processes are forked.
        transform: Whether to fold the speaker's feature transform into `final.mat`, for fewer errors.
        output: What each speaker gets: Kaldi's "folder", an MFA model's "zip", "both", or only a "profile".
        add: Whether to add the speakers and their speech to the profiles in `out`.
        graph: A graph folder of the model's, to learn from recordings that have no transcript.
        cohort: Without a space, whether a speaker may start from what the others in the corpus have in common.
        write_ctm: A file for the words' times in each recording, as Kaldi's CTM.
        method: The method to adapt by; by default that of the space, else gp.
        fmllr_update_type: The form of the feature transform, as Kaldi names it. With "none" only the means move.
        **reading: The flags `speaker`, `tiers`, `channel`, `notes`, `dialect` and `keep_suspects`.

    Returns:
        Each speaker's folder, seconds and gain.

    >>> enrol("english.zip", "recordings", "adapted", lexicon="english.dict")["alice"].folder  # doctest: +SKIP
    """
    options = options_among(EnrolOptions, locals(), "enrol", reading)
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
    method: MethodName = methods.DEFAULT,
    num_threads: Threads = 0,
    **options: object,
) -> Space:
    """Learn a space from the speakers of a corpus, as `kaldi-kev train-space` does. Save it for `enrol` to use.

    Args:
        model: A Kaldi experiment folder, or an MFA model: its zip, or that unpacked.
        corpus: A Kaldi data folder, a folder of recordings with their transcripts, or lhotse manifests.
        lang: A lang folder, for the pronunciations.
        lexicon: Or a dictionary: on each line a word, perhaps probabilities, and phones.
        mfcc_config: The model's `conf/mfcc.conf`; an MFA model has its own options.
        method: The method whose space is learned.
        num_threads: The cores to use, or 0 for all. Unless it is 1, worker processes are forked.
        **options: The method's flags, with `_` for `-`, and those that `enrol` takes as `**reading`.
    """
    reading = {name: options.pop(name) for name in fields_of(CorpusOptions) if name in options}
    settings = options_among(CorpusOptions, locals(), "train_space", reading)
    return Space(learn_space(Path(model), Path(corpus), settings, method, options))


@checked
def export_cuts(cuts: Cuts, folder: PathName, *, mfcc_config: PathName | None = None) -> dict[str, str]:
    """Write each supervision of a lhotse `CutSet` as an utterance of a Kaldi data folder.

    Args:
        cuts: The cuts. A supervision that cannot be used is left out, with a warning.
        folder: The data folder to write.
        mfcc_config: The `conf/mfcc.conf` that the model was trained with, by which Kaldi's MFCCs are computed from
            the audio. Without it the cuts' own features are written.

    Returns:
        Each supervision id's utterance id, which starts with the speaker, as Kaldi needs.
    """
    account = Account()
    return export(of_cuts(cuts, account), folder, mfcc_config, account)
