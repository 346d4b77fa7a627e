#!/usr/bin/env bash
# Learn a speaker space from the speakers of a training set.
#
# Usage: kev/train.sh [options] <data> <lang> <ali-dir> <dir>
#  e.g.: kev/train.sh data/train data/lang exp/tri1_ali exp/tri1_kev
#
# <dir> becomes an experiment folder with the model of <ali-dir> and final.space. A SAT system
# also gets final.alispace, for decoding without fMLLR.

# Options.
cmd=run.pl       # how to run jobs
nj=4             # number of jobs; the result does not depend on it
stage=0          # 0 index alignments, 1 accumulate, 2 learn
method=gp        # gp, ev, ev-map, ev-mllr, kev, ekev, ppca or rsw
train_opts=      # more options for kaldi-kev train
transform_dir=   # fMLLR transforms of <data>; by default a SAT system's own
num_threads=1    # threads in each job

# shellcheck source=kaldi_kev/steps/common.sh
. "$(dirname "$0")/common.sh"
if [ "${1:-}" = --help ]; then usage 0; fi
echo "$0 $*"
# shellcheck source=/dev/null
. parse_options.sh || exit 1
begin $# 4
data=$1 lang=$2 ali_dir=$3 dir=${4%/}

require "$ali_dir/final.mdl" "$lang/phones/silence.csl"
same_phones "$lang/phones.txt" "$ali_dir/phones.txt"
# After align_fmllr.sh any system has transforms, but only a SAT model was trained with them.
if [ -z "$transform_dir" ] && [ -f "$ali_dir/trans.1" ] && [ -f "$ali_dir/final.alimdl" ]; then
  transform_dir=$ali_dir
fi
prepare "$lang" "$ali_dir"
use_features "$ali_dir" "$transform_dir"
split_data --needs-text=false
copy_setup "$ali_dir" final.mdl final.alimdl final.occs tree
job_files "$ali_dir" ali. .gz
silence=$(words_of "$lang/phones/silence.csl")
read -ra train_args <<<"$train_opts --method=$method --num-threads=$num_threads"

kinds=(space)
if [ -f "$dir/final.alimdl" ]; then
  if [ -n "$transforms" ]; then kinds+=(alispace); else kinds=(alispace); fi
fi
exported+=(parts silence train_args kind nj num_threads)

index() {
  gunzip -c "${parts[@]}" | copy-int-vector ark:- "ark,scp:$dir/ali.ark,$dir/ali.scp.part"
  landed "$dir/ali.scp"
}

model_of() { if [ "$kind" = space ]; then echo "$dir/final.mdl"; else echo "$dir/final.alimdl"; fi; }

accumulate() {
  if [ "$kind" = alispace ]; then transforms=; fi
  features | "$kev" acc-stats --input=ali --allow-empty=true "--num-threads=$num_threads" "--spk2utt=ark:$split/key2utt" \
    "$(model_of)" ark:- "scp:$dir/ali.scp" "ark:$dir/$kind.$job.stats.part"
  landed "$dir/$kind.$job.stats"
}

learn() {
  for n in $(seq "$nj"); do cat "$dir/$kind.$n.stats"; done |
    "$kev" train "${train_args[@]}" --input=stats "--silence-phones=$silence" "$(model_of)" ark:- "$dir/final.$kind.part"
  landed "$dir/final.$kind"
}

kind=
if [ "$stage" -le 0 ]; then
  rm -f "$dir"/final.{space,alispace} "$dir"/*.stats "$dir/ali.scp"
  run_jobs index index 1
fi
for kind in "${kinds[@]}"; do
  if [ "$stage" -le 1 ]; then
    note "accumulating statistics for final.$kind"
    run_jobs "acc_$kind" accumulate
    refuse_idle "acc_$kind" "$dir/$kind".*.stats
  fi
done
for kind in "${kinds[@]}"; do
  if [ "$stage" -le 2 ]; then
    note "learning final.$kind"
    run_jobs "train_$kind" learn 1
  fi
done
note "done: $dir/final.${kinds[0]}"
