"""The work of `align`: writing a TextGrid for each recording of a corpus."""

from __future__ import annotations

import logging
from pathlib import Path

from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.audio import table
from kaldi_kev.audio.corpus.earlier import EarlierGrids
from kaldi_kev.audio.grids import Grids
from kaldi_kev.audio.journal import Journal
from kaldi_kev.audio.options import AlignOptions
from kaldi_kev.audio.run import NO_SPEECH, CorpusRun
from kaldi_kev.core.outputs import claim, protecting_inputs

logger = logging.getLogger(__name__)


def align_corpus(model: Path, corpus: Path, folder: Path, options: AlignOptions) -> list[table.UtteranceCheck]:
    """Write the TextGrids into `folder`, and return the rows of its table."""
    with protecting_inputs(), claim(folder) as out:
        journal = Journal(out, f"align {corpus.resolve()}", may_replace=options.overwrite)
        settings = Settings.usual(Task.ALIGN, keeps_suspects=options.keep_suspects)
        earlier = EarlierGrids(folder)
        run = CorpusRun(model, corpus, options, settings, options.space, options.method, earlier)
        with Grids(run, out, earlier, options.write_ctm, overwrite=journal.may_replace) as grids:
            for name, is_adapted in run.each_speaker(journal, grids.add):
                if not is_adapted:
                    run.account.leave_unadapted(name, NO_SPEECH)
        run.write_account(out)
        journal.close()
    run.show_account(folder)
    logger.info("Wrote the TextGrids into %s; %s says which to check", folder, folder / table.FILE)
    return grids.rows()
