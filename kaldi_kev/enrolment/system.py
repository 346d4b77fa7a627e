"""A system loaded once, for any number of speakers: model, features, lexicon and spaces."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from kaldi_kev.adaptation.space import open_space
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.embedded.lexicon import Lexicon
from kaldi_kev.enrolment.pretrained import PretrainedModel
from kaldi_kev.experiment.vocabulary import Vocabulary
from kaldi_kev.procedure.model import SpeakerModel
from kaldi_kev.procedure.settings import Settings
from kaldi_kev.procedure.speaker import AdaptingSpeaker
from kaldi_kev.procedure.system import AdaptableSystem, MethodConfig

if TYPE_CHECKING:  # It needs the host extra, and --help does not.
    from kaldi_kev.embedded.aligner import TranscriptCompiler

NO_SPACE = "none"


class LoadedSystem:
    """All that adapting from recordings needs. `space` is a file, NO_SPACE, or empty for the model's own.

    What is wrong with the lexicon goes into `account`.
    """

    def __init__(self, model: PretrainedModel, space: str, settings: Settings, account: Account) -> None:
        self.model, self._account, folder = model, account, model.folder
        given = open_space(space) if space not in ("", NO_SPACE) else None
        if given:
            folder.si_model.require(given.header.model, given.name, "give a space for that model")
        method = MethodConfig.of(folder, space=given, own_spaces=space != NO_SPACE)
        phones = self.lexicon.phones if model.has_pronunciations else model.named_phones
        self.adaptable = AdaptableSystem.of(folder, phones.silences, method, settings)

    @cached_property
    def lexicon(self) -> Lexicon:
        return self.model.lexicon(self._account)

    @cached_property
    def compiler(self) -> TranscriptCompiler:
        from kaldi_kev.embedded.aligner import TranscriptCompiler

        return TranscriptCompiler(self.model.folder.tree, self.model.folder.si_model.transitions)

    @cached_property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self.lexicon.words, forgiving=True)

    def words(self, tokens: Sequence[str], account: Account) -> list[str]:
        """A transcript in the lexicon's spelling, if anything can be learnt from it. Unknown words are counted."""
        account.word_list = self.lexicon.name
        words = self._vocabulary.read(tokens, account)
        if fault := self._vocabulary.fault(words):
            raise BadUtteranceError(fault)
        return words

    def folder_files(self, speaker: AdaptingSpeaker, transform: bool, raw_dim: int) -> dict[str, bytes]:
        """The speaker's experiment folder: with their `transform` folded in, or with adapted means alone."""
        model = speaker.model if transform else SpeakerModel(speaker.estimate.model.gmm)
        return self.model.folder_files(model, raw_dim)

    def zipped(self, name: str, speaker: AdaptingSpeaker, transform: bool = True) -> bytes:
        """The speaker's MFA model, with their `transform` if it can hold one."""
        folded = transform and self.model.zip_holds_transform
        return self.model.zipped(name, speaker.model if folded else SpeakerModel(speaker.estimate.model.gmm))
