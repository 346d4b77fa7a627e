#!/usr/bin/env python3
"""Print the CPU time and memory of our steps and commands, each beside Kaldi's for the same work.

Each task is a trained recipe: egs/speechocean762, egs/speechocean762_words or egs/speechocean762_mfa. Rows whose task
is not given are left out. The sides take turns as whole processes with one BLAS thread, and the quickest turn counts.
Memory is that of the largest process. Results go to a temporary folder; only Kaldi's splits of the data stay.
"""

import argparse
import os
import re
import shlex
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from measuring import Cost, measure, quickest

# What a row needs before it is timed, by name. Each is made once, in $work.
MAKE = {
    "system": "mkdir $work/system && cp $sat/{final.*,tree,phones.txt,*_opts} $work/system",
    "eval": """data=data/eval
        [ -d $data ] || { data=$work/all && utils/subset_data_dir.sh --utt-list lists/dev/eval data/dev $data; }
        utils/subset_data_dir.sh --spk-list <(awk "NR % $every == 0" $data/spk2utt) $data $work/eval""",
    "gp": "kev/train.sh --nj 1 data/train data/lang $sat $work/gp",
    "ekev": "kev/train.sh --nj 1 --method ekev data/train data/lang $sat $work/ekev",
    "aligned": "mkdir $work/aligned && cp -r $sat/{final.*,tree,*_opts,ali.*,trans.*,num_jobs} $work/aligned",
    "recordings": """join data/adapt10/utt2spk data/adapt10/wav.scp | join - data/adapt10/text |
        while read -r key speaker path text; do
          mkdir -p $work/recordings/$speaker && cp $path $work/recordings/$speaker/$key.wav
          echo "$text" >$work/recordings/$speaker/$key.lab
        done""",
    # Both sides of `adapt` read the same stored features and posteriors, of the delta system exp/tri1.
    "tables": """utils/subset_data_dir.sh --utt-list lists/dev/adapt10.1 data/dev $work/adapt10
        for data in data/train $work/adapt10; do
          apply-cmvn --utt2spk=ark:$data/utt2spk scp:$data/cmvn.scp scp:$data/feats.scp ark:- |
            add-deltas ark:- ark,scp:$work/${data##*/}.ark,$work/${data##*/}.scp
        done
        ali-to-post 'ark:gunzip -c exp/tri1/ali.*.gz |' ark:$work/train.post
        ali-to-post 'ark:gunzip -c kaldi/dev.ali.gz |' ark:$work/adapt10.post
        known="--spk2utt=ark:data/train/spk2utt exp/tri1/final.mdl scp:$work/train.scp ark,s,cs:$work/train.post"
        gmm-basis-fmllr-accs $known $work/accs && gmm-basis-fmllr-training exp/tri1/final.mdl $work/basis $work/accs
        for method in gp ekev kev; do
          kev/kaldi-kev train --method=$method --silence-phones=1 $known $work/$method.space
        done
        small="--method=ekev --num-eigenvoices=7 --num-references=20"
        kev/kaldi-kev train $small --silence-phones=1 $known $work/small.space""",
    # One speaker is enough for exact KEV.
    "speaker": """head -n 1 $work/adapt10/spk2utt >$work/one && head -n 10 $work/adapt10.scp >$work/one.scp
        own="--spk2utt=ark:$work/one exp/tri1/final.mdl scp:$work/one.scp ark:$work/adapt10.post"
        kev/kaldi-kev adapt --space=$work/ekev.space $own ark:$work/models
        kev/kaldi-kev adapt --space=$work/kev.space --write-weights=ark:$work/weights $own ark:/dev/null""",
}
_NEW = "--spk2utt=ark:$work/adapt10/spk2utt exp/tri1/final.mdl {} scp:$work/adapt10.scp ark,s,cs:$work/adapt10.post"
_MFA = "--num-threads=1 --lexicon=english_us_mfa.dict english_mfa.zip $work/recordings $out"
# Our search for a large graph suits Kaldi better than its own defaults do, so both sides get it.
_SEARCH = {
    "phones": "--acwt 0.2",
    "words": "",
    "english_mfa": "--acwt 0.05 --beam 9 --lattice-beam 4 --max-active 3000",
}


class Row(NamedTuple):
    """One piece of work, as two shell commands. `$out` is a new name for each to write to."""

    title: str
    needs: str
    ours: str
    peer: str = ""
    theirs: str = ""


def decoding(task: str, space: str, jobs: int) -> Row:
    words = f"--nj {jobs} {_SEARCH[task]} --skip-scoring true $sat/graph $work/eval $work/{{}}/${{{{out##*/}}}}"
    title = "`kev/decode.sh`" + ("" if space == "system" else f" with `{space}`, --nj {jobs}")
    theirs = "steps/decode_fmllr.sh " + words.format("system")
    return Row(title, f"system eval {space}", "kev/decode.sh " + words.format(space), "`decode_fmllr.sh`", theirs)


def rows(task: str) -> Iterator[Row]:
    if task == "english_mfa":
        align = "--nj 1 {} data/lang $sat $out/ali"
        theirs = "steps/align_fmllr.sh " + align
        features = "utils/copy_data_dir.sh data/adapt10 $out && rm -f $out/{feats,cmvn}.scp && "
        features += "steps/make_mfcc.sh --nj 1 $out && steps/compute_cmvn_stats.sh $out && "
        yield decoding(task, "system", 1)
        ours = "kev/align.sh " + align.format("data/adapt10")
        yield Row("`kev/align.sh`", "", ours, "`align_fmllr.sh`", theirs.format("data/adapt10"))
        peer = "`make_mfcc.sh`, `align_fmllr.sh`"
        ours = f"kev/kaldi-kev align {_MFA}"
        yield Row("`kaldi-kev align`", "recordings", ours, peer, features + theirs.format("$out"))
        yield Row("`kaldi-kev enrol`", "recordings", f"kev/kaldi-kev enrol {_MFA}")
        return
    yield from (decoding(task, space, jobs) for space in ("gp", "ekev") for jobs in (1, 2))
    if task == "phones":
        theirs = f"gmm-est-basis-fmllr {_NEW.format('$work/basis')} ark:$out"
        adapt = f"kev/kaldi-kev adapt --space=$work/{{}}.space {_NEW.format('')} ark:$out".format
        for space, name in (("gp", "`gp`"), ("ekev", "`ekev`"), ("small", "`ekev`, 7 eigenvoices and 20 references")):
            yield Row(f"`adapt` with {name}", "tables", adapt(space), "`gmm-est-basis-fmllr`", theirs)
        yield Row("`adapt` with `ekev`", "tables", adapt("ekev"), "`adapt` with `kev`", adapt("kev"))
        who, graph = "--utt2spk=ark:$work/adapt10/utt2spk exp/tri1/final.mdl", "exp/tri1/graph/HCLG.fst"
        search = "--acoustic-scale=0.2 --beam=13 --lattice-beam=6 --max-active=7000"
        ours = f"gmm-latgen-map {search} {who} ark:$work/models {graph} scp:$work/one.scp ark:$out"
        theirs = f"kev/kaldi-kev compute-likes {who} $work/kev.space ark:$work/weights scp:$work/one.scp ark:- | "
        theirs += f"latgen-faster-mapped {search} exp/tri1/final.mdl {graph} ark:- ark:$out"
        yield Row("Decoding with a model of `ekev`", "tables speaker", ours, "Exact KEV", theirs)
        ours = "kev/train.sh --nj 1 data/train data/lang $sat $out"
        theirs = "steps/get_fmllr_basis.sh data/train data/lang $work/aligned"
        yield Row("`kev/train.sh`", "aligned", ours, "`get_fmllr_basis.sh`", theirs)


def report(task: str, folder: Path, given: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as work:

        def run(command: str) -> Cost:
            sat = "exp/mfa" if task == "english_mfa" else "exp/tri3"
            names = f"sat={sat} work={work} out={work}/{os.urandom(6).hex()} every={given.every}"
            script = f"cd {shlex.quote(str(folder))}; . ./path.sh; {names}\n{command}"
            return measure(["bash", "-e", "-o", "pipefail", "-c", script])

        chosen = [row for row in rows(task) if re.search(given.only, row.title)]
        for name in dict.fromkeys(name for row in chosen for name in row.needs.split()):
            run(MAKE[name])
        commands = list(dict.fromkeys(command for row in chosen for command in (row.ours, row.theirs) if command))
        costs = dict(zip(commands, quickest([list(map(run, commands)) for _ in range(given.turns)]), strict=True))
    for row in chosen:
        ours, peer = costs[row.ours], costs.get(row.theirs)
        cells = f"{peer.cpu:.1f} | {peer.megabytes:.0f} | {ours.cpu / peer.cpu:.2f}" if peer else " | | "
        print(f"| {row.title} | {task} | {ours.cpu:.1f} | {ours.megabytes:.0f} | {row.peer} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in _SEARCH:
        parser.add_argument(f"--{name.replace('_', '-')}", type=Path, metavar="DIR")
    parser.add_argument("--only", default="", help="a regular expression, for the rows whose work it matches")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--every", type=int, default=1, metavar="N", help="decode only every Nth speaker")
    arguments = parser.parse_args()
    print("| Work | Task | CPU, s | MB | Peer | CPU, s | MB | Ratio of CPU |\n|---|---|---|---|---|---|---|---|")
    for name in _SEARCH:
        if folder := getattr(arguments, name):
            report(name, folder, arguments)
