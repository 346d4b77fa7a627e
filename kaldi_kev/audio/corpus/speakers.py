"""Naming the speakers in a folder of recordings."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from kaldi_kev.audio.corpus.options import AUTO
from kaldi_kev.audio.corpus.segments import Recording
from kaldi_kev.audio.corpus.shipped import Shipped
from kaldi_kev.core.account import Account, counted, some
from kaldi_kev.core.errors import BadUtteranceError

logger = logging.getLogger(__name__)

_SUBFOLDERS = "Folders taken as part of the speaker above them; if each is a speaker, give --speaker=folder"
_LONE_TIERS = "Tier names passed over for the folder's; if they name the speakers, give --speaker=tier"
_PREFIXES = (
    "Files taken as one speaker's, though their names fall into groups; "
    "if those are speakers, give '--speaker=name:^[^_-]+'"
)


class SpeakerNames:
    """Names the speaker of each recording or tier, by `rule`, which is the option --speaker.

    `tiers` has the speakers that each recording's tiers name, with "" for tiers that name nobody.
    """

    def __init__(self, top: Path, rule: str, tiers: Mapping[Recording, Sequence[str]]) -> None:
        self._top = top
        self._rule = rule
        self._in_conversations = {name for names in tiers.values() if len(names) > 1 for name in names}
        lone: dict[str, set[str]] = {}
        for place, names in tiers.items():
            name = names[0] if len(names) == 1 else ""
            # A tier that just repeats a numbered file's name, as in take12, names no person.
            if name and not (name == place[-1] and any(map(str.isdigit, name))):
                lone.setdefault(place[0], set()).add(name.casefold())
        self._mixed_folders = {folder for folder, names in lone.items() if len(names) > 1}
        self._origins: dict[str, str] = {}  # of each speaker's name
        self._by_folder: dict[str, list[Recording]] = {}
        self._passed_over: dict[str, None] = {}

    def _folder(self, place: Recording, level: int | None) -> str:
        """Name a speaker after a folder. For files at the top, that is the corpus's own."""
        folders = place[:-1][:level]
        return folders[-1] if folders else self._top.resolve().name

    def _from_name(self, stem: str, pattern: str) -> str:
        if pattern.isdecimal():
            return stem[: max(int(pattern), 1)]
        match = re.search(pattern, stem)
        name = match and match[1 if match.groups() else 0]
        if not name:
            raise BadUtteranceError(f"its name does not match --speaker={self._rule}; rename it, or change the option")
        return name

    def _automatic(self, place: Recording, tier: str) -> tuple[str, str]:
        """Name a speaker by their tier or folder, and say which. A lone tier counts only where it is plainly a name."""
        if tier and (tier in self._in_conversations or len(place) == 1 or place[0] in self._mixed_folders):
            return tier, "tiers"
        name = self._folder(place, 1)
        self._by_folder.setdefault(name, []).append(place)
        if tier and tier.casefold() != name.casefold():
            self._passed_over[f"{tier} (in {name})"] = None
        return name, "folders"

    def of(self, place: Recording, tier: str, known: Shipped | None) -> str:
        """Name the speaker of a recording or tier. `known` is the recording in a well-known corpus, if it is one."""
        kind, _, detail = self._rule.partition(":")
        if kind == AUTO:
            name, origin = (known.speaker, f"layout of {known.corpus}") if known else self._automatic(place, tier)
        elif kind == "tier" and tier:
            name = tier
            origin = "tiers"
        elif kind in ("file", "name"):
            name = self._from_name(place[-1], detail or ".+")
            origin = "files' names"
        else:
            name = self._folder(place, int(detail) if detail else None)
            origin = "folders"
        self._origins.setdefault(name, origin)
        return name

    def report(self, account: Account) -> None:
        """Say how many speakers were found and where, and what else the corpus might have meant."""
        for origin, count in Counter(self._origins.values()).items():
            names = [name for name, own in self._origins.items() if own == origin]
            logger.info(
                "Found %s, named by the %s in %s: %s", counted(count, "speaker"), origin, self._top, some(names)
            )
        for name in self._passed_over:
            account.remark(name, _LONE_TIERS)
        for places in self._by_folder.values():
            inner = dict.fromkeys("/".join(place[:-1]) for place in places if len(place) > 2)
            if len(inner) > 1:
                for folder in inner:
                    account.remark(folder, _SUBFOLDERS)
            matches = (re.match(r"([^_-]+)[_-]", place[-1]) for place in places)
            groups = Counter(match[1] for match in matches if match)
            if len(self._origins) == 1 and 1 < len(groups) < len(places) == groups.total():
                for prefix in groups:
                    account.remark(prefix, _PREFIXES)
