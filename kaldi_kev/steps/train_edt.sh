#!/usr/bin/env bash
# Train the EDT model: a context-independent eigenspace plus a delta tree for each phone.
#
# Usage: kev/train_edt.sh [options] <num-leaves> <num-gaussians> <data> <lang> <ali-dir> <dir>
#  e.g.: kev/train_edt.sh 2000 10000 data/train data/lang exp/tri1_ali exp/edt
#
# <dir> becomes an ordinary experiment folder, with final.space for kev/decode.sh and kev/adapt.sh.
# It takes the features of <ali-dir>, without fMLLR.

# Options.
cmd=run.pl           # how to run jobs
nj=4                 # jobs that compute features; the result does not depend on it
stage=0              # 0 features, 1 training
num_eigenvoices=10   # dimensions of the eigenspace
edt_opts=            # more options for kaldi-kev train-edt
num_threads=1        # threads in each job

# shellcheck source=kaldi_kev/steps/common.sh
. "$(dirname "$0")/common.sh"
if [ "${1:-}" = --help ]; then usage 0; fi
echo "$0 $*"
# shellcheck source=/dev/null
. parse_options.sh || exit 1
begin $# 6
data=$3 lang=$4 ali_dir=$5 dir=${6%/}

require "$ali_dir/final.mdl" "$lang"/phones/{silence.csl,sets.int,extra_questions.int}
same_phones "$lang/phones.txt" "$ali_dir/phones.txt"
prepare "$lang" "$ali_dir"
use_features "$ali_dir" ""
split_data --needs-text=false
copy_setup "$ali_dir"
job_files "$ali_dir" ali. .gz
alignment_files=("${parts[@]}")
read -ra edt_args <<<"--num-leaves=$1 --num-gaussians=$2 --num-eigenvoices=$num_eigenvoices $edt_opts"
edt_args+=("--num-threads=$num_threads" "--silence-phones=$(words_of "$lang/phones/silence.csl")"
  "--phone-sets=$lang/phones/sets.int" "--extra-questions=$lang/phones/extra_questions.int")
exported+=(alignment_files edt_args ali_dir)

store() {
  features | copy-feats ark:- "ark,scp:$dir/feats.$job.ark,$dir/feats.$job.scp.part"
  landed "$dir/feats.$job.scp"
}

alignments() { gunzip -c "${alignment_files[@]}"; }

learn() {
  "$kev" train-edt "${edt_args[@]}" "--spk2utt=ark:$dir/spk2utt" \
    "$ali_dir/final.mdl" "scp:$dir/feats.scp" "$(from alignments)" "$dir"
}

if [ "$stage" -le 0 ]; then
  note "computing features"
  run_jobs features store
fi
if [ "$stage" -le 1 ]; then
  note "training"
  job_files "$dir" feats. .scp
  cat "${parts[@]}" >"$dir/feats.scp"
  for n in $(seq "$nj"); do cat "$dir/split/$n/key2utt"; done >"$dir/spk2utt"
  run_jobs train_edt learn 1
  rm "$dir"/feats.* "$dir/spk2utt"
fi
note "done: $(xargs <"$dir/edt_info")"
