#!/usr/bin/env bash
# Decode with a model adapted to each speaker: unsupervised, or from their enrolment.
#
# Usage: kev/decode.sh [options] <graph> <data> <decode-dir>
#  e.g.: kev/decode.sh exp/tri1/graph data/test exp/tri1_kev/decode_test
#
# The folder above <decode-dir> holds the model, and the space if kev/train.sh made it.
# It takes the options of steps/decode.sh and steps/decode_fmllr.sh.
# A graph is large from 150,000 states. With --acwt or --beam, the last pass has Kaldi's defaults in any graph.

# shellcheck disable=SC2034,SC2154  # plan reads the options, and sets the other variables.

# Options.
cmd=run.pl              # how to run jobs
nj=4                    # number of jobs; the result does not depend on it
stage=0                 # 0 first pass; round N gets posteriors at stage 2N-1 and decodes at stage 2N
models_dir=             # a folder of kev/adapt.sh, any table of models, or a store of profiles: use those in a single pass
profiles=false          # keep what is learnt of each speaker, as <decode-dir>/profiles/<speaker>.profile
method=                 # by default that of the space, else gp
adapt_opts=             # more options for the method, as kaldi-kev adapt takes them
use_space=true          # false ignores the space
cohort=true             # without a space, start each speaker from what the others share, if that fits better
num_iters=              # rounds of adapting and decoding
per_utt=false           # adapt to each utterance, not each speaker
transform_dir=          # fMLLR or basis fMLLR transforms of <data>, to adapt on top of
si_dir=                 # reuse the lattices of this decode as the first pass
exact=false             # decode kev's implicit model
model=                  # a model to adapt in place of final.mdl
iter=                   # the same, for <iter>.mdl
final_model=            # the same, but the system's final.alimdl stays
alignment_model=        # the model for features without fMLLR; by default final.alimdl, if there is one
acwt=                   # acoustic scale of the last pass: 0.083333, or 0.05 in a large graph
beam=                   # its beam: 13, or 9 in a large graph
lattice_beam=           # its lattice beam: 6, or 4 in a large graph
max_active=             # most states that it keeps at a frame: 7000, or 3000 in a large graph
decode_extra_opts=      # more options for its decoder
label_acwt=             # acoustic scale of the passes before, which give the labels; by default it follows --acwt
first_beam=             # their beam, at the scale --acwt; by default --beam
first_max_active=       # most states that they keep at a frame: 500, or 3000 in a large graph
silence_weight=         # of silence in the feature transform
fmllr_update_type=      # its form: full, diag or offset; none moves only the means, as in the papers
num_threads=1           # threads in each job
skip_scoring=false      # do not run local/score.sh
scoring_opts=           # options for local/score.sh
adapt_model=            # ignored
max_fmllr_jobs=         # ignored
parallel_opts=          # ignored

# shellcheck source=kaldi_kev/steps/common.sh
. "$(dirname "$0")/common.sh"
begin 3 "$@"
set -- "${arguments[@]}"
lang=$1 data=$2 dir=${3%/} method_opts=$adapt_opts
src_dir=$(dirname -- "$dir")
ignore adapt_model max_fmllr_jobs parallel_opts
if $skip_scoring && [ -n "$scoring_opts" ]; then note "ignoring --scoring-opts, since --skip-scoring is true"; fi
if ! $skip_scoring && [ ! -x local/score.sh ]; then
  die "local/score.sh: it is missing or not executable; add it, or give --skip-scoring true"
fi

# to_posteriors ROUND LATTICES JOBS
to_posteriors() {
  rm -f "$work/post_$1".*
  run "post_$1" "$3" gunzip -c "$2.JOB.gz" \| \
    lenient "${lattice_post[@]}" ark:- "ark,scp:$work/post_$1.JOB.ark,$work/post_$1.JOB.scp"
  cat "$work/post_$1".*.scp >"$work/post_$1.scp"
}

plan decode

# In each pass, `step score` adapts to the labels of the pass before, with a transform and the means, and writes
# log-likelihoods. Kaldi searches with those. The first pass has no labels, and so the unadapted model.
for ((pass = 0; pass < num_iters; pass++)); do
  round=$((pass + 1)) is_given=false
  if [ $pass -eq 0 ] && [ -n "$si_dir" ]; then is_given=true; fi

  if due $((2 * pass)) && ! $is_given; then
    note "pass $round, for labels"
    run "decode_$pass" "$nj" "${feats[@]}" \| "$kev" step score "$work" JOB $pass \| \
      lenient "${decoder[@]}" "--word-symbol-table=$lang/words.txt" "${label_search[@]}" \
      "$model" "$lang/HCLG.fst" ark:- "${label_output[@]}" \| gzip -n \> "$work/pass$pass.JOB.gz"
  fi

  if due $((2 * pass + 1)); then
    if $is_given; then
      to_posteriors $round "$si_dir/lat" "$si_jobs"
    else
      to_posteriors $round "$work/pass$pass" "$nj"
    fi
    if [ $round -eq "$num_iters" ]; then learn_cohort $round; fi
    accumulate_shared $round
  fi
done

# The last pass keeps whole lattices. With --models-dir it is the only one.
if due $((2 * num_iters)); then
  note "last pass, with ${search[*]:0:3}"
  if [ -n "$models_dir" ]; then learn_cohort 0; fi
  # shellcheck disable=SC2086  # Several options.
  run "decode_$num_iters" "$nj" "${feats[@]}" \| "$kev" step score "$work" JOB "$num_iters" \| \
    lenient "${decoder[@]}" "--word-symbol-table=$lang/words.txt" "${search[@]}" $decode_extra_opts \
    "$model" "$lang/HCLG.fst" ark:- ark:- "ark,t:$work/words.JOB" \| gzip -n \> "$work/lat.JOB.gz"
  if $profiles; then
    to_posteriors $((num_iters + 1)) "$work/lat" "$nj"
    write_profiles $((num_iters + 1))
  fi
fi
finish

if ! $skip_scoring; then
  # shellcheck disable=SC2086  # Several options.
  local/score.sh --cmd "$cmd" $scoring_opts "$data" "$lang" "$plain_dir" ||
    die "$dir: scoring failed; the lattices are kept, so fix local/score.sh and resume with --stage 100"
fi
note "done: $dir"
