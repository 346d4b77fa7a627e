"""Accumulate each speaker's statistics, for train and adapt with --input=stats.

Usage: kaldi-kev acc-stats [options] MODEL FEATS-RSPEC POST-RSPEC STATS-WSPEC
   or: kaldi-kev acc-stats --input=stats|accs [options] MODEL STATS-RSPEC STATS-WSPEC

Wherever statistics are read, entries with the same key add up, so "ark:cat stats.*.ark |" joins
the output of several jobs. The second form writes those sums.
"""

import logging
from dataclasses import dataclass

from kaldi_kev.adapt.files.speech import StoredStats, write_stats
from kaldi_kev.adapt.labelled_speech import map_speakers
from kaldi_kev.cli.parser import Call
from kaldi_kev.cli.shared import InputOptions
from kaldi_kev.core.options import Rules, option, report_unused
from kaldi_kev.kaldi.tables import TableWriter

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class AccStatsOptions(InputOptions):
    """The flags of `acc-stats`."""

    update_flags: str = option("m", "With v, also keep the squares that MAP of variances needs")

    def unused(self) -> Rules:
        if not self.has_frames:
            yield "update_flags", "statistics are added up as they are, with squares only if all have them"
        if set(self.update_flags) - set("mvwta") and not set("va") & set(self.update_flags):
            yield "update_flags", "its letters are m, v and w"


def main(call: Call) -> None:
    options = call.options(AccStatsOptions)
    model, speakers, target = options.open(call)
    report_unused(call.given, options.unused())
    squares, count, frames = bool(set("va") & set(options.update_flags)), 0, 0.0
    with TableWriter(target) as table:
        for name, parts in map_speakers(lambda one: one.parts(squares), model, speakers, options.num_threads):
            table.write(name, write_stats, StoredStats(model.fingerprint, parts))
            count, frames = count + 1, frames + sum(part.frames for part in parts)
    logger.info("Wrote the statistics of %d speakers, over %.0f frames", count, frames)
