"""The flags of the commands that read recordings."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from kaldi_kev.adapt.settings import FMLLR_FORMS
from kaldi_kev.audio.corpus.options import ReadingOptions
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import option
from kaldi_kev.core.parallel import ordered_map, usable_cores
from kaldi_kev.core.progress import tracked

T = TypeVar("T")
R = TypeVar("R")

_SPACE_HELP = "A speaker space; by default the one in MODEL if there is one, and none for none"
_METHOD_HELP = "How to move the means; by default the method of the space, else gp"
_FORM_HELP = "The form of the feature transform; with none only the means move, as in the papers"
_COHORT_HELP = "Without a space, start each speaker from what the others in the {} share, if that fits them better"


def _for_export(run: Any) -> str:
    if run.options.fmllr_update_type == "none":
        return "with --fmllr-update-type=none there is no transform"
    return "export always folds the transform in" if run.options.writes_profiles else ""


@dataclass(frozen=True, kw_only=True)
class CorpusOptions(ReadingOptions):
    """The flags of every command that reads recordings."""

    lang: str = option("", "A lang folder, for the pronunciations")
    lexicon: str = option("", "Or a dictionary: on each line a word, perhaps probabilities, and phones")
    dialect: str = option("", "Or the start of the name of a dictionary in an MFA model's folder")
    mfcc_config: str = option("", "The model's conf/mfcc.conf; an MFA model has its own options")
    keep_suspects: bool = option(False, "Learn from an utterance even if its transcript seems wrong")
    num_threads: int = option(0, "Cores to use; 0 for all. The result does not depend on them", least=0, most=1024)

    @property
    def threads(self) -> int:
        return self.num_threads or usable_cores()

    def on_all_cores(self, task: str, function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
        """Map `function` over `items` in order, on the cores that these flags allow, and show the task's progress."""
        return tracked(task, ordered_map(function, items, min(self.threads, len(items))), len(items))


@dataclass(frozen=True, kw_only=True)
class AlignOptions(CorpusOptions):
    """The flags of `align`, which `enrol` has too."""

    space: str = option("", _SPACE_HELP)
    method: str = option("", _METHOD_HELP)
    overwrite: bool = option(False, "Replace models and TextGrids that exist")
    write_ctm: str = option("", "A file for the words' times in each recording, as Kaldi's CTM")


@dataclass(frozen=True, kw_only=True)
class EnrolOptions(AlignOptions):
    """The flags of `enrol`."""

    pooled: bool = option(False, "Make one model for the whole corpus, OUT/pooled")
    transform: bool = option(
        False, "Fold the speaker's feature transform into final.mat, for fewer errors", ignored=_for_export
    )
    fmllr_update_type: str = option(FMLLR_FORMS[0], _FORM_HELP, choices=FMLLR_FORMS)
    output: str = option(
        "both",
        "What each speaker gets: Kaldi's folder, an MFA model's own form, both, or only a profile to export from",
        choices=("both", "zip", "profile", "folder"),
        ignored=lambda run: run.options.add and "--add=true writes profiles",
    )
    add: bool = option(False, "Add the speakers and their speech to the profiles in OUT, which is made if need be")
    graph: str = option(
        "",
        "A graph folder of the model's, to learn from recordings that have no transcript",
        ignored=lambda run: run.why_no_graph,
    )
    cohort: bool = option(True, _COHORT_HELP.format("corpus"), ignored=lambda run: run.why_no_cohort)
    write_textgrids: str = option("", "A folder for each recording's word and phone tiers, as align writes them")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.add and self.output not in ("both", "profile"):
            raise UsageError(f"--add: only profiles can grow; leave out --output={self.output}, and use export")
        if self.writes_profiles and self.pooled:
            raise UsageError("--pooled: a profile is one speaker's; leave it out, or write folders")

    @property
    def writes_profiles(self) -> bool:
        return self.add or self.output == "profile"


@dataclass(frozen=True, kw_only=True)
class ExportOptions:
    """The flags of `export`."""

    space: str = option("", _SPACE_HELP)
    mfcc_config: str = option("", "The model's conf/mfcc.conf, to be saved in the folder")
    cohort: bool = option(True, _COHORT_HELP.format("store"), ignored=lambda system: system.why_no_cohort)
    method: str = option("", _METHOD_HELP)
    fmllr_update_type: str = option(FMLLR_FORMS[0], _FORM_HELP, choices=FMLLR_FORMS)
    online: bool = option(False, "Add conf/online_decoding.conf, for Kaldi's online2-wav-gmm-latgen-faster")
    overwrite: bool = option(False, "Replace a model that exists")
