"""Divide a data folder's usable speech among jobs. Private: it serves the steps, and changes with them.

Usage: kaldi-kev split-data [options] DATA-DIR NUM-JOBS OUT-DIR

OUT-DIR/JOB gets feats.scp, cmvn.scp, text, utt2spk, and key2utt and utt2key, whose keys are
what is adapted to: speakers or utterances. The tables are clean, and in the order that a
streamed table of models needs. Utterances that would stop Kaldi's programs are left out, and
every job has a usable one; OUT-DIR/num_jobs says how many jobs that makes.
"""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_kev.cli.parser import Call
from kaldi_kev.core.errors import NothingDoneError, UsageError
from kaldi_kev.core.options import option
from kaldi_kev.experiment.data import DataFolder
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.options import convert
from kaldi_kev.kaldi.outputs import make_folder, write_file
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import read_table
from kaldi_kev.kaldi.texts import by_speaker, read_pairs, write_pairs

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Options:
    per_utterance: bool = option(False, "Make each utterance its own key")
    needs_cmvn: bool = option(True, "An utterance needs its speaker's CMVN statistics")
    needs_text: bool = option(False, "An utterance needs a transcript")


def _usable(data: DataFolder, options: Options) -> set[str]:
    features = read_table(f"scp:{data.path / 'feats.scp'}", read_features)
    sound = {key: bool(matrix.size and np.isfinite(matrix).all()) for key, matrix in features}
    cmvn = read_table(f"scp:{data.path / 'cmvn.scp'}", Reader.matrix) if options.needs_cmvn else ()
    normalised = {name for name, sums in cmvn if sums.size and np.isfinite(sums).all() and sums[0, -1] >= 1}

    def fault(key: str) -> str | None:
        if key not in sound or key not in data.utt2spk:
            return "it is in only one of feats.scp and utt2spk; run utils/fix_data_dir.sh"
        if not sound[key]:
            return "its features are empty, or hold a NaN or an infinity; compute them again"
        if options.needs_cmvn and data.utt2spk[key] not in normalised:
            return "its speaker's CMVN statistics are missing or not finite; run steps/compute_cmvn_stats.sh"
        if options.needs_text and key not in data.text:
            return "it has no transcript; add one to the file text"
        return None

    faults = {key: cause for key in sorted(sound.keys() | data.utt2spk.keys()) if (cause := fault(key))}
    if not (usable := sound.keys() - faults.keys()):
        example = next((f"as for {key}, {cause}" for key, cause in faults.items()), "it is empty; check the path")
        raise NothingDoneError(f"{data.path}: no utterance is usable: {example}")
    for key, cause in faults.items():
        logger.warning("Skipping utterance %s of %s: %s", key, data.path, cause)
    logger.log(
        logging.WARNING if faults else logging.INFO, "Kept %d utterances, and skipped %d", len(usable), len(faults)
    )
    return usable


def main(call: Call) -> None:
    options = call.options(Options)
    source, number, target = call.arguments(3)
    data, jobs = DataFolder(source), convert("nj", number, int)
    if jobs < 1:
        raise UsageError(f"--nj={jobs}: there must be a job; give 1 or more")
    features, usable = read_pairs(data.path / "feats.scp"), _usable(data, options)
    keys = {name: name for name in usable} if options.per_utterance else data.utt2spk
    groups = [(key, [name for name in names if name in usable]) for key, names in by_speaker(keys, keys).items()]
    speaking = [index for index, (_, names) in enumerate(groups) if names]
    if jobs > len(speaking):
        logger.warning("Using %d jobs, not %d: there are no more speakers", len(speaking), jobs)
        jobs = len(speaking)
    # A speaker with nothing usable stays, beside one who has, and so gets the unadapted model.
    cuts = [0, *(speaking[job * len(speaking) // jobs] for job in range(1, jobs)), len(groups)]
    tables = {"feats.scp": features, "text": data.attribute("text"), "utt2spk": data.utt2spk, "utt2key": keys}
    cmvn = data.attribute("cmvn.scp")
    for job in range(jobs):
        folder, share = Path(target, str(job + 1)), groups[cuts[job] : cuts[job + 1]]
        make_folder(folder)
        names = [name for _, group in share for name in group]
        for file, table in tables.items():
            write_file(folder / file, "".join(f"{name} {table[name]}\n" for name in names if name in table))
        write_pairs(folder / "key2utt", {key: " ".join(group) for key, group in share})
        write_pairs(folder / "cmvn.scp", {who: cmvn[who] for name in names if (who := data.utt2spk[name]) in cmvn})
    write_file(Path(target, "num_jobs"), f"{jobs}\n")
