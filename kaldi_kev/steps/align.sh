#!/usr/bin/env bash
# Align, adapt to each speaker, align again, and refine the boundaries. It replaces steps/align_fmllr.sh.
#
# Usage: kev/align.sh [options] <data> <lang> <src-dir> <ali-dir>
#  e.g.: kev/align.sh data/train data/lang exp/tri3 exp/tri3_ali
#
# <src-dir> is any experiment folder, with a space from kev/train.sh or without.

# shellcheck disable=SC2034,SC2154  # plan reads the options, and sets the other variables.

# Options.
cmd=run.pl              # how to run jobs
nj=4                    # number of jobs; the result does not depend on it
stage=0                 # 0 graphs, 1 first pass; round N adapts at stage 2N and aligns at 2N+1
num_iters=              # rounds of adapting and aligning
refine=true             # false keeps Viterbi's boundaries
use_space=true          # false ignores the space in <src-dir>
models_dir=             # a store of profiles, whose speech is learnt from too
keep_suspects=false     # learn from an utterance even if its transcript seems wrong
scale_opts=             # as in Kaldi's scripts
beam=                   # alignment beam, wider than Kaldi's because new speakers fit badly
retry_beam=             # for an utterance that fails at --beam; by default nothing is pruned then
careful=false           # notice more alignments that end too early
boost_silence=1.0       # factor on the likelihood of optional silence
fmllr_update_type=      # full, diag, offset or none
use_graphs=false        # ignored
num_threads=1           # threads in each job

# shellcheck source=kaldi_kev/steps/common.sh
. "$(dirname "$0")/common.sh"
begin 4 "$@"
set -- "${arguments[@]}"
data=$1 lang=$2 src_dir=$3 dir=${4%/}

plan align
if due 0; then compile_graphs; fi
if due 1; then align 1; fi
for ((round = 1; round <= num_iters; round++)); do
  if due $((2 * round)); then estimate_transforms $round; fi
  if due $((2 * round + 1)); then align $((round + 1)); fi
done
if due $((2 * num_iters + 2)); then refine_boundaries $((num_iters + 1)); fi
finish
note "done: $dir"
