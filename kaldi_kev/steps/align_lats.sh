#!/usr/bin/env bash
# Align, adapt to each speaker, and write lattices of the transcripts. It replaces steps/align_fmllr_lats.sh.
#
# Usage: kev/align_lats.sh [options] <data> <lang> <src-dir> <lat-dir>
#  e.g.: kev/align_lats.sh data/train data/lang exp/tri3 exp/tri3_lats
#
# The lattices hold the alternative pronunciations and pauses, as a chain recipe wants them.
# <src-dir> is any experiment folder, with a space from kev/train.sh or without.

# shellcheck disable=SC2034,SC2154  # plan reads the options, and sets the other variables.

# Options.
cmd=run.pl                    # how to run jobs
nj=4                          # number of jobs; the result does not depend on it
stage=0                       # as in kev/align.sh; the last pass makes lattices, and the next stage their best paths
num_iters=                    # rounds of adapting and aligning
use_space=true                # false ignores the space in <src-dir>
models_dir=                   # a store of profiles, whose speech is learnt from too
keep_suspects=false           # learn from an utterance even if its transcript seems wrong
scale_opts=                   # of the transition probabilities, which the graphs and the lattices carry
acoustic_scale=               # of every pass; the lattices' acoustic scores are stored unscaled
beam=                         # alignment beam, wider than Kaldi's because new speakers fit badly
retry_beam=                   # for an utterance that fails in any pass; by default nothing is pruned then
final_beam=20                 # lattice beam; the search has this or --beam, whichever is wider
max_active=7000               # most states that the last pass keeps at a frame, until a retry
boost_silence=1.0             # factor on the likelihood of optional silence
fmllr_update_type=            # full, diag, offset or none
generate_ali_from_lats=false  # also write the best paths, as ali.JOB.gz
num_threads=1                 # threads in each job

# shellcheck source=kaldi_kev/steps/common.sh
. "$(dirname "$0")/common.sh"
begin 4 "$@"
set -- "${arguments[@]}"
data=$1 lang=$2 src_dir=$3 dir=${4%/}

# latgen NAME OPTION...: make lattices of the features in $pipe, with the model $own, as the table lat_NAME.
latgen() {
  run "$1" "$nj" "${pipe[@]}" \| \
    lenient gmm-latgen-faster "${@:2}" --allow-partial=false --word-determinize=false \
    "$own" "'ark:gunzip" -c "$work/fsts.JOB.gz|'" ark,o:- "ark,scp:$work/lat_$1.JOB.ark,$work/lat_$1.JOB.scp"
}

# The last pass. gmm-latgen-faster has no retry beam, so a second search takes the utterances that the first lost.
generate_lattices() {
  local own pipe
  note "generating lattices"
  rm -f "$work"/lat_*
  choose_model "$1"
  latgen lattices "${search[@]}"
  if [ "$retry_beam" != 0 ] && [ "$(cat "$work"/lat_*.scp | wc -l)" -lt "$(cat "$work"/*/text.int | wc -l)" ]; then
    pipe+=(\| lenient subset-feats "--exclude=$work/lat_lattices.JOB.scp" ark:- ark:-)
    latgen retry "${retry_search[@]}"
  fi
  run join "$nj" sort "$work/lat_*.JOB.scp" \| lenient lattice-copy scp:- ark:- \| gzip -n \> "$work/lat.JOB.gz"
}

# gmm-latgen-faster cannot add transition probabilities to a graph, so here they are compiled into it, and the aligner
# must not add them again.
plan align_lats
graph_scales=$scale_opts careful=false
scale_opts="--transition-scale=0.0 --self-loop-scale=0.0 --acoustic-scale=$acoustic_scale"

if due 0; then compile_graphs; fi
for ((round = 1; round <= num_iters; round++)); do
  if due $((2 * round - 1)); then align $round; fi
  if due $((2 * round)); then estimate_transforms $round; fi
done
if due $((2 * num_iters + 1)); then generate_lattices $((num_iters + 1)); fi
if due $((2 * num_iters + 2)) && $generate_ali_from_lats; then
  run best_paths "$nj" gunzip -c "$work/lat.JOB.gz" \| lenient lattice-best-path \
    "--acoustic-scale=$acoustic_scale" ark:- ark:/dev/null ark:- \| gzip -n \> "$work/ali.JOB.gz"
fi
finish
note "done: $dir"
