"""The account of a run: which speakers and utterances it used, and what it left out and why."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

from kaldi_kev.core.errors import BadUtteranceError, NothingDoneError

logger = logging.getLogger(__name__)

FILE = "account.txt"
_EXAMPLES = 3
_COMMONEST = 8
_WIDTH = 300  # characters shown of an example


def some(names: Sequence[str]) -> str:
    """List the first few names, for a message."""
    shown = ", ".join(name[:_WIDTH] for name in names[:_EXAMPLES])
    return f"{shown}, ..." if len(names) > _EXAMPLES else shown


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


@dataclass
class Account:
    """Collects what a run left out or noticed, by cause. A cause is a clause with its remedy, shared by many names."""

    left_out: dict[str, list[str]] = field(default_factory=dict)  # utterances or files, by cause
    unadapted: dict[str, list[str]] = field(default_factory=dict)  # speakers, by cause
    remarks: dict[str, list[str]] = field(default_factory=dict)  # anything else, by its description
    unknown_words: dict[str, int] = field(default_factory=dict)
    other_case: dict[str, str] = field(default_factory=dict)  # the lexicon's spelling of unknown words
    word_list: str = "the lexicon"

    def leave_out(self, name: str, cause: str) -> None:
        self.left_out.setdefault(cause, []).append(name)

    def refuse(self, name: str, error: BadUtteranceError) -> None:
        self.leave_out(f"{name} ({error.detail})" if error.detail else name, str(error))

    def leave_unadapted(self, speaker: str, cause: str) -> None:
        self.unadapted.setdefault(cause, []).append(speaker)

    def remark(self, name: str, description: str) -> None:
        self.remarks.setdefault(description, []).append(name)

    def add(self, other: Account) -> None:
        pairs = (self.left_out, other.left_out), (self.unadapted, other.unadapted), (self.remarks, other.remarks)
        for own, theirs in pairs:
            for cause, names in theirs.items():
                own.setdefault(cause, []).extend(names)
        self.unknown_words = dict(Counter(self.unknown_words) + Counter(other.unknown_words))
        self.other_case |= other.other_case

    def warnings(self) -> Iterator[str]:
        for cause, names in self.left_out.items():
            yield f"Left out {len(names)} ({some(names)}): {cause}"
        counts = Counter(self.unknown_words)
        if counts:
            commonest = ", ".join(f"{word[:40]} ({count})" for word, count in counts.most_common(_COMMONEST))
            amount = f"{counted(len(counts), 'word')}, said {counted(counts.total(), 'time')}"
            yield f"Not in {self.word_list}: {amount}: {commonest}"
        if self.other_case:
            word = max(self.other_case, key=counts.__getitem__)
            yield (
                f"Letter case explains {len(self.other_case)} of them: the text has {word}, and {self.word_list} "
                f"{self.other_case[word]}; convert the text to the same case"
            )
        for cause, names in self.unadapted.items():
            yield f"Left {counted(len(names), 'speaker')} unadapted ({some(names)}): {cause}"
        for description, names in self.remarks.items():
            yield f"{description}: {len(names)} ({some(names)})"

    def warn(self) -> None:
        for line in self.warnings():
            logger.warning("%s", line)

    def _headline(self, speakers: Collection[str], utterances: Collection[str]) -> str:
        used = f"{counted(len(utterances), 'utterance')} of {counted(len(speakers), 'speaker')}"
        return f"Used {used}, and left out {sum(map(len, self.left_out.values()))}"

    def show(self, speakers: Collection[str], utterances: Collection[str], file: object = None) -> None:
        """Log the account in short. `file` is where the caller keeps the full one."""
        self.warn()
        more = f"; the full lists are in {file}" if file and any(self.warnings()) else ""
        logger.info("%s%s", self._headline(speakers, utterances), more)

    def in_full(self, speakers: Collection[str], utterances: Collection[str]) -> str:
        sections = {f"Left out: {cause}": names for cause, names in self.left_out.items()}
        if self.unknown_words:
            words = Counter(self.unknown_words).most_common()
            sections[f"Not in {self.word_list}"] = [f"{word} {count}" for word, count in words]
        sections |= {f"Left unadapted: {cause}": names for cause, names in self.unadapted.items()} | self.remarks
        lines = [line for title, names in sections.items() for line in ("", f"# {title}", *names)]
        return "\n".join([self._headline(speakers, utterances), *lines, ""])

    def nothing_usable(self, source: object) -> NothingDoneError:
        """Make the error for a run with no usable utterance. It names the commonest cause."""
        self.warn()
        if not self.left_out:
            return NothingDoneError(f"{source}: there is no usable utterance, since it is empty; check the path")
        cause, names = max(self.left_out.items(), key=lambda item: len(item[1]))
        total = sum(map(len, self.left_out.values()))
        return NothingDoneError(
            f"{source}: there is no usable utterance. For {len(names)} of {total}, such as {names[0]}, {cause}"
        )
