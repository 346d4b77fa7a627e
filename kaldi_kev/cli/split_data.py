"""Divide a data folder's speakers among jobs, and print the number of jobs.

Usage: kaldi-kev split-data [options] DATA-DIR NUM-JOBS OUT-DIR

OUT-DIR/JOB gets feats.scp, cmvn.scp, text, utt2spk, and key2utt and utt2key, whose keys are
what is adapted to: speakers or utterances. The tables are clean, and in the order that a
streamed table of models needs. More jobs than keys are reduced, with a warning.
"""

import logging
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev.cli.parser import Call
from kaldi_kev.errors import NothingDoneError, UsageError
from kaldi_kev.kaldi.folders import DataFolder, by_speaker, read_pairs, write_pairs
from kaldi_kev.kaldi.options import convert
from kaldi_kev.kaldi.outputs import make_folder, write_file
from kaldi_kev.methods.options import option

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Options:
    per_utterance: bool = option(False, "Make each utterance its own key")


def main(call: Call) -> None:
    options = call.options(Options)
    source, number, target = call.arguments(3)
    data, jobs = DataFolder(source), convert("nj", number, int)
    if jobs < 1:
        raise UsageError(f"--nj={jobs}: there must be a job; give 1 or more")
    features = read_pairs(data.path / "feats.scp")
    keys = {
        name: name if options.per_utterance else speaker for name, speaker in data.utt2spk.items() if name in features
    }
    if not keys:
        raise NothingDoneError(
            f"{source}: feats.scp and utt2spk have no utterance in common; run utils/fix_data_dir.sh"
        )
    if missing := len(features.keys() ^ data.utt2spk.keys()):
        logger.warning("Skipping %d utterances that are in only one of feats.scp and utt2spk", missing)
    groups = list(by_speaker(keys, keys).items())
    if jobs > len(groups):
        logger.warning("Using %d jobs, not %d: there are no more speakers", len(groups), jobs)
        jobs = len(groups)
    tables = {"feats.scp": features, "text": data.attribute("text"), "utt2spk": data.utt2spk, "utt2key": keys}
    cmvn = data.attribute("cmvn.scp")
    for job in range(jobs):
        folder, share = Path(target, str(job + 1)), groups[job * len(groups) // jobs : (job + 1) * len(groups) // jobs]
        make_folder(folder)
        names = [name for _, group in share for name in group]
        for file, table in tables.items():
            write_file(folder / file, "".join(f"{name} {table[name]}\n" for name in names if name in table))
        write_pairs(folder / "key2utt", {key: " ".join(group) for key, group in share})
        write_pairs(folder / "cmvn.scp", {who: cmvn[who] for name in names if (who := data.utt2spk[name]) in cmvn})
    print(jobs)
