#!/usr/bin/env bash
# Learn a speaker space from the speakers of a training set.
#
# Usage: kev/train.sh [options] <data> <lang> <ali-dir> <dir>
#  e.g.: kev/train.sh data/train data/lang exp/tri1_ali exp/tri1_kev
#
# <dir> becomes an experiment folder with the model of <ali-dir> and final.space. A SAT system
# also gets final.alispace, for decoding without fMLLR.

# shellcheck disable=SC2034,SC2154  # plan reads the options, and sets the other variables.

# Options.
cmd=run.pl      # how to run jobs
nj=4            # number of jobs; the result does not depend on it
stage=0         # 0 index alignments, 1 accumulate, 2 learn
method=         # gp, ev, ev-map, ev-mllr, kev, ekev, ppca, rsw, or an installed one that trains
train_opts=     # more options for kaldi-kev train
transform_dir=  # fMLLR transforms of <data>; by default a SAT system's own
num_threads=1   # threads in each job

# shellcheck source=kaldi_kev/steps/common.sh
. "$(dirname "$0")/common.sh"
begin 4 "$@"
set -- "${arguments[@]}"
data=$1 lang=$2 src_dir=$3 dir=${4%/} method_opts=$train_opts

plan train

if due 0; then
  run index 1 gunzip -c "${ali_files[@]/#/$src_dir/}" \| copy-int-vector ark:- "ark,scp:$work/ali.ark,$work/ali.scp"
fi

# A SAT system has two spaces: one for each of its models, on the features that the model wants.
if due 1; then
  for i in "${!spaces[@]}"; do
    note "accumulating statistics for final.${spaces[i]}"
    if ${transformed[i]}; then own=("${feats[@]}"); else own=("${plain_feats[@]}"); fi
    run "acc_${spaces[i]}" "$nj" "${own[@]}" \| "$kev" acc-stats --input=ali --allow-empty=true \
      "--num-threads=$num_threads" "--spk2utt=ark:$work/JOB/spk2utt" "$src_dir/${models[i]}" ark:- "scp:$work/ali.scp" \
      "ark:$work/${spaces[i]}.JOB.stats"
  done
fi

if due 2; then
  for i in "${!spaces[@]}"; do
    note "learning final.${spaces[i]}"
    # shellcheck disable=SC2046,SC2086  # Several files, and several options.
    run "train_${spaces[i]}" 1 cat $(seq -f "$work/${spaces[i]}.%g.stats" "$nj") \| \
      "$kev" train ${own_opts[i]} $train_opts "--method=$method" "--num-threads=$num_threads" --input=stats \
      "--silence-phones=$silence" "$src_dir/${models[i]}" ark:- "$work/final.${spaces[i]}"
  done
fi
finish
note "done: $dir"
