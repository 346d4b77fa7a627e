"""Writing the words' times as a CTM, Kaldi's table of recording, channel, start, duration and word."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

from kaldi_kev.audio.aligner.lexicon import Lexicon
from kaldi_kev.audio.corpus.earlier import ENDING, EarlierGrids
from kaldi_kev.core.account import Account, counted
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.outputs import cannot_write, check_file, writing_file

logger = logging.getLogger(__name__)


def check_ctm(path: str, *others: Path) -> None:
    """Refuse before the work a CTM that could not be written, or that would replace one of the run's `others`."""
    check_file(path)
    if Path(path).resolve() in {one.resolve() for one in others}:
        raise KevError(f"{path}: two outputs have this name; give each its own")


def _recording_id(name: str) -> str:
    """Turn a TextGrid's name into its recording's id, which can have no spaces."""
    return re.sub(r"\s", lambda space: quote(space[0]), name.removesuffix(ENDING).replace("%2F", "/"))


def write_ctm(path: str, grids: EarlierGrids, names: Iterable[str], lexicon: Lexicon, account: Account) -> None:
    """Write the words of the TextGrids `names`, whichever run or person made them, sorted as Kaldi's tools expect."""
    count = 0
    with writing_file(path) as stream:
        for name in sorted(names, key=lambda name: encode(_recording_id(name))):
            recording = _recording_id(name)
            channels = grids.placed(name).channels
            words = sorted(
                (channels.get(speaker, 0) + 1, round(max(start, 0), 3), round(end, 3), "_".join(text.split()))
                for speaker, own in grids.speakers(name, lexicon, account).items()
                for start, end, text in own.words
            )
            lines = (f"{recording} {channel} {a:.3f} {b - a:.3f} {word}\n" for channel, a, b, word in words)
            try:
                stream.write(encode("".join(lines)))
            except OSError as error:
                raise cannot_write(path, error) from None
            count += len(words)
    logger.info("Wrote the times of %s into %s", counted(count, "word"), path)
