"""Options and arguments that several commands have in common."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from kaldi_kev.adapt.files.models import Sink, model_folder, model_table
from kaldi_kev.adapt.files.speech import Tally, stream_statistics, tallied_speakers
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.cli.parser import Call
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import Rules, option
from kaldi_kev.kaldi.models import AcousticModel, open_model
from kaldi_kev.kaldi.tables import is_specifier

SILENCE_HELP = "Silence phones, such as 1:2:3; the contents of phones/silence.csl"
TRAINED_HELP = "gp, ev, ev-map, ev-mllr, kev, ekev, ppca or rsw"


def threads_option() -> int:
    return option(1, "Cores to use; the result does not depend on them", least=1, most=1024)


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    """The flags of commands that read speakers from Kaldi's tables."""

    spk2utt: str = option("", "Rspecifier of speakers' utterances; without it each utterance is a speaker")
    input: str = option(
        "post",
        "What POST-RSPEC holds. With stats or accs, leave FEATS-RSPEC out",
        choices=("post", "ali", "gpost", "stats", "accs"),
    )
    allow_empty: bool = option(False, "Only warn if no utterance is usable; for a job that is one of several")
    num_threads: int = threads_option()

    @property
    def has_frames(self) -> bool:
        """Whether the input is features with labels, and not statistics."""
        return self.input not in ("stats", "accs")

    def open(self, call: Call) -> tuple[AcousticModel, Iterator[LabelledSpeech], str]:
        """Take the command's arguments, and return the model, the speakers (not yet read) and the output's name."""
        path, *tables, output = call.arguments(4 if self.has_frames else 3)
        model = open_model(path)
        if not self.has_frames:
            speakers = stream_statistics(
                model, tables[0], spk2utt=self.spk2utt, input=self.input, allow_empty=self.allow_empty
            )
            return model, speakers, output
        tally = Tally(tables[0], tables[1], self.allow_empty)
        return model, tallied_speakers(model, tally, self.spk2utt, self.input), output


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """The flags of commands that write adapted models."""

    output: str = option(
        "table", "With mdl, the last argument is a folder, which gets SPEAKER/final.mdl", choices=("table", "mdl")
    )
    binary: bool = option(True, "Write whole models in binary; a table follows its specifier")

    def unused(self) -> Rules:
        if self.output == "table":
            yield "binary", "a table follows its specifier, which is ark,t: for text"

    def open(self, target: str) -> contextlib.AbstractContextManager[Sink]:
        if self.output == "table":
            return model_table(target)
        if is_specifier(target):
            raise UsageError(f"{target}: --output=mdl writes into a folder; give the folder's name")
        return model_folder(target, self.binary)
