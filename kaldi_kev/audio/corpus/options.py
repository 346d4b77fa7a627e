"""The options that say how to read a corpus, where it could be read in more than one way."""

from __future__ import annotations

import fnmatch
import re
from dataclasses import dataclass

from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import option

AUTO = "auto"
BRACKETS = "[](){}<>"


@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
    """The flags that say how to read a corpus."""

    speaker: str = option(
        AUTO,
        "What names the speaker in a folder of recordings: folder (the one that holds the file), folder:N (the Nth "
        "below CORPUS), tier, file (its whole name), name:N (the first N characters of that) or name:REGEX (its "
        "first group). auto takes the tiers of a conversation, and else folder:1",
    )
    tiers: str = option(
        "", "The TextGrid tiers to use, separated by commas, with * for any text; by default all speech"
    )
    channel: str = option(
        AUTO,
        "Of several channels: a number from 0, mix, or tiers (the first speakers are on the first channel). "
        "auto takes the one that a speaker is loudest on",
    )
    notes: str = option(BRACKETS, "The brackets that hold a note, such as [laughs], and not spoken words; or none")

    def __post_init__(self) -> None:
        if not re.fullmatch(r"auto|tier|file|folder(:[1-9][0-9]?)?|name:.+", self.speaker):
            raise UsageError(
                f"--speaker={self.speaker}: not allowed; give auto, folder, folder:N, tier, file or name:N"
            )
        try:
            re.compile(self.speaker.partition(":")[2])
        except re.error as error:
            raise UsageError(f"--speaker={self.speaker}: not a regular expression ({error}); correct it") from None
        if not re.fullmatch(r"auto|mix|tiers|[0-9]{1,3}", self.channel):
            raise UsageError(f"--channel={self.channel}: not allowed; give auto, mix, tiers or a number from 0")
        if not re.fullmatch(r"none|(\[\]|\(\)|\{\}|<>)*", self.notes):
            raise UsageError(f"--notes={self.notes}: not pairs of brackets; give some of {BRACKETS}, or none")

    def wants_tier(self, name: str) -> bool:
        patterns = [pattern.strip() for pattern in self.tiers.split(",")]
        return name == self.tiers or name in patterns or any(fnmatch.fnmatchcase(name, one) for one in patterns)
