"""Draw a speaker space: its eigenvalues, and its reference speakers on the first two eigenvoices.

Usage: kaldi-kev draw-space [--colour-by=TABLE] SPACE SVG-OUT
 e.g.: kaldi-kev draw-space --colour-by=data/train/spk2gender exp/tri1_kev/final.space space.svg

In a browser, point at a dot to see who it is.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev.adapt.space import open_space
from kaldi_kev.cli.parser import Call
from kaldi_kev.core.account import counted, some
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import option
from kaldi_kev.evaluation.charts import picture
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.kaldi.tables import is_specifier, read_dict, read_pairs, read_words

logger = logging.getLogger(__name__)

_OTHER_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".pdf", ".eps")


@dataclass(frozen=True, kw_only=True)
class DrawOptions:
    """The flags of `draw-space`."""

    colour_by: str = option("", "A table such as spk2gender or spk2age, with a word or a number for each speaker")
    color_by: str = option("", "The same")


def _values(table: str, speakers: Sequence[str]) -> dict[str, str]:
    """Read the speakers' values from a file or an rspecifier, and count those who have none."""
    if is_specifier(table):
        pairs = {key: " ".join(words) for key, words in read_dict(table, read_words).items()}
    else:
        pairs = read_pairs(table)
    values = {name: pairs[name] for name in speakers if pairs.get(name)}
    if not values:
        raise KevError(
            f"{table}: it has no value for any of the space's speakers ({some(speakers)}); "
            "give a table of the data that the space was trained on, with 'speaker value' on each line"
        )
    if missing := [name for name in speakers if name not in values]:
        logger.warning("%s has no value for %d of %d speakers: %s", table, len(missing), len(speakers), some(missing))
    if others := sorted(pairs.keys() - set(speakers)):
        logger.info("Ignoring %s of %s, not in the space: %s", counted(len(others), "speaker"), table, some(others))
    return values


def main(call: Call) -> None:
    options = call.options(DrawOptions)
    source, target = call.arguments(2)
    if options.colour_by and options.color_by:
        raise UsageError("--colour-by and --color-by: they are the same option; give one of them")
    if target.lower().endswith(_OTHER_PICTURES) and not target.startswith("|"):
        raise UsageError(f"{target}: the picture is SVG; give a name that ends in .svg")
    space, table = open_space(source), options.colour_by or options.color_by
    values = _values(table, space.speakers) if table else {}
    write_file(target, picture(space, values, Path(table).name.rpartition(":")[2]))
    logger.info("Drew %s into %s", counted(len(space.speakers), "speaker"), target)
