"""A system loaded once, for any number of speakers: model, features, lexicon and spaces."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from kaldi_kev.adapt.settings import Settings
from kaldi_kev.adapt.space import open_space
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import SpeakerModel
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from kaldi_kev.aligner.lexicon import Lexicon
from kaldi_kev.core.account import Account
from kaldi_kev.corpus.options import ReadingOptions
from kaldi_kev.corpus.text import TextReader
from kaldi_kev.kaldi.outputs import write_file
from kaldi_kev.recordings.pretrained import PretrainedModel

if TYPE_CHECKING:  # It needs the host extra, and --help does not.
    from kaldi_kev.aligner.graphs import GraphCompiler

NO_SPACE = "none"


class LoadedSystem:
    """All that adapting from recordings needs. `space` is a file, NO_SPACE, or empty for the model's own.

    What is wrong with the lexicon goes into `account`.
    """

    def __init__(
        self, model: PretrainedModel, space: str, settings: Settings, reading: ReadingOptions, account: Account
    ) -> None:
        self.reading = reading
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
    def compiler(self) -> GraphCompiler:
        from kaldi_kev.aligner.graphs import GraphCompiler

        return GraphCompiler(self.model.folder.tree, self.model.folder.si_model.transitions)

    @cached_property
    def text_reader(self) -> TextReader:
        return TextReader(self.lexicon.words, self.reading.notes)

    def folder_files(self, speaker: AdaptingSpeaker, transform: bool, raw_dim: int) -> dict[str, bytes]:
        """The speaker's experiment folder: with their `transform` folded in, or with adapted means alone."""
        model = speaker.model if transform else SpeakerModel(speaker.estimate.model.gmm)
        return self.model.folder_files(model, raw_dim)

    def _mfa_model(self, speaker: AdaptingSpeaker, transform: bool) -> SpeakerModel:
        folded = transform and self.model.zip_holds_transform
        return speaker.model if folded else SpeakerModel(speaker.estimate.model.gmm)

    def zipped(self, name: str, speaker: AdaptingSpeaker, transform: bool = True) -> bytes:
        """The speaker's MFA model, with their `transform` if it can hold one."""
        return self.model.zipped(name, self._mfa_model(speaker, transform))

    def write_for_mfa(self, folder: Path, speaker: AdaptingSpeaker, transform: bool = True) -> None:
        """Into the speaker's `folder`, in the form that the model came in: a zip, or MFA's newer folder."""
        if self.model.bundle:
            self.model.bundle.write(folder, self.model.mfa_files(self._mfa_model(speaker, transform)))
        else:
            write_file(folder / f"{folder.name}.zip", self.zipped(folder.name, speaker, transform))
