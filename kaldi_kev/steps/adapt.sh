#!/usr/bin/env bash
# Enrol speakers from their speech, and write a model for each.
#
# Usage: kev/adapt.sh [options] <data> <lang> <src-dir> <dir>
#  e.g.: kev/adapt.sh data/enrol data/lang exp/tri1_kev exp/tri1_kev/enrol
#
# <src-dir> comes from kev/train.sh; any other experiment folder is adapted without a space.
# Utterances without a line in <data>/text are decoded, if there is a graph.
# Decode with kev/decode.sh --models-dir <dir>, or give <dir>/models.scp to gmm-latgen-map.

# shellcheck disable=SC2034,SC2154  # plan reads the options, and sets the other variables.

# Options.
cmd=run.pl              # how to run jobs
nj=4                    # number of jobs; the result does not depend on it
stage=0                 # round N aligns at stage 2N-2 and adapts at stage 2N-1
method=                 # by default that of the space, else gp
adapt_opts=             # more options for the method, as kaldi-kev adapt takes them
use_space=true          # false ignores the space in <src-dir>
cohort=true             # without a space, start each speaker from what the others share, if that fits better
num_iters=              # rounds; all but the last serve only to align better, as in kev/align.sh
transform_dir=          # fMLLR transforms of <data>, to adapt on top of
fmllr_update_type=      # the form of our own transform: full, diag or offset; none moves only the means, as in the papers
whole_models=false      # also write an experiment folder for each speaker, <dir>/speakers/<speaker>
transform=false         # write those folders with the speaker's transform in final.mat; they make fewer errors
profiles=false          # also write a profile of each speaker, <dir>/profiles/<speaker>.profile
graph=                  # a graph folder, for utterances without a transcript; by default <lang>, if that is one
first_beam=             # the beam for those, as in kev/decode.sh
first_max_active=       # most states that their decoding keeps at a frame, as in kev/decode.sh
keep_suspects=false     # learn from an utterance even if its transcript seems wrong
scale_opts=             # as in Kaldi's scripts
beam=                   # alignment beam, wider than Kaldi's because new speakers fit badly
retry_beam=             # for an utterance that fails at --beam; by default nothing is pruned then
careful=false           # notice more alignments that end too early
boost_silence=1.0       # factor on the likelihood of optional silence
num_threads=1           # threads in each job

# shellcheck source=kaldi_kev/steps/common.sh
. "$(dirname "$0")/common.sh"
begin 4 "$@"
set -- "${arguments[@]}"
data=$1 lang=$2 src_dir=$3 dir=${4%/} method_opts=$adapt_opts

# Label the utterances that have no transcript for round $1, as a pass of kev/decode.sh would.
decode_untranscribed() {
  rm -f "$work/post_$1".*
  run "decode_$1" "$nj" "${feats[@]}" \| "$kev" step score_untranscribed "$work" JOB $(($1 - 1)) \| \
    lenient "${decoder[@]}" "${label_search[@]}" "$model" "$graph/HCLG.fst" ark:- "${label_output[@]}" \| \
    lenient "${lattice_post[@]}" ark:- "ark,scp:$work/post_$1.JOB.ark,$work/post_$1.JOB.scp"
  cat "$work/post_$1".*.scp >"$work/post_$1.scp"
}

plan adapt

# All rounds but the last serve only to align better.
for ((round = 1; round <= num_iters; round++)); do
  if due $((2 * round - 2)); then
    if [ $round -eq 1 ]; then compile_graphs; fi
    align $round
  fi
  if [ $round -lt "$num_iters" ] && due $((2 * round - 1)); then estimate_transforms $round; fi
done

if due $((2 * num_iters - 1)); then
  refine_boundaries "$num_iters"
  learn_cohort 1
  accumulate_shared "$num_iters"
  note "adapting"
  run "adapt_$num_iters" "$nj" "${feats[@]}" \| "$kev" step enrol "$work" JOB "$num_iters"
  if $profiles; then write_profiles "$num_iters"; fi
fi
finish
note "done: $dir/models.scp"
