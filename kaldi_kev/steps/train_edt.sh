#!/usr/bin/env bash
# Train the EDT model: a context-independent eigenspace plus a delta tree for each phone.
#
# Usage: kev/train_edt.sh [options] <num-leaves> <num-gaussians> <data> <lang> <ali-dir> <dir>
#  e.g.: kev/train_edt.sh 2000 10000 data/train data/lang exp/tri1_ali exp/edt
#
# <dir> becomes an ordinary experiment folder, with final.space for kev/decode.sh and kev/adapt.sh.
# It takes the features of <ali-dir>, without fMLLR.

# shellcheck disable=SC2034,SC2154  # plan reads the options, and sets the other variables.

# Options.
cmd=run.pl          # how to run jobs
nj=4                # jobs that compute features; the result does not depend on it
stage=0             # 0 features, 1 training
num_eigenvoices=10  # dimensions of the eigenspace
edt_opts=           # more options for kaldi-kev train-edt
num_threads=1       # threads in each job

# shellcheck source=kaldi_kev/steps/common.sh
. "$(dirname "$0")/common.sh"
begin 6 "$@"
set -- "${arguments[@]}"
data=$3 lang=$4 src_dir=$5 dir=${6%/}
method_opts="--num-leaves=$1 --num-gaussians=$2 --num-eigenvoices=$num_eigenvoices $edt_opts"

plan train_edt

if due 0; then
  note "computing features"
  run features "$nj" "${feats[@]}" \| copy-feats ark:- "ark,scp:$work/feats.JOB.ark,$work/feats.JOB.scp"
fi

if due 1; then
  note "training"
  for job in $(seq "$nj"); do cat "$work/feats.$job.scp"; done >"$work/feats.scp"
  for job in $(seq "$nj"); do cat "$work/$job/spk2utt"; done >"$work/spk2utt"
  rm -rf "$work/edt"
  # shellcheck disable=SC2086  # Several options.
  run train_edt 1 gunzip -c "${ali_files[@]/#/$src_dir/}" \| "$kev" train-edt $method_opts "--num-threads=$num_threads" \
    "--silence-phones=$silence" "--phone-sets=$lang/phones/sets.int" "--spk2utt=ark:$work/spk2utt" \
    "--extra-questions=$lang/phones/extra_questions.int" "$model" "scp:$work/feats.scp" ark:- "$work/edt"
fi
finish
note "done: $(xargs <"$dir/edt_info")"
