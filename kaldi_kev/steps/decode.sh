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
models_dir=             # a folder of kev/adapt.sh, or a store of profiles: use those in a single pass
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
fmllr_update_type=      # its form: full, diag, offset or none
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

# decode PASS OUTPUT COMMAND...: Kaldi searches, with the likelihoods of the models from the round before that pass.
decode() {
  run "decode_$1" "$nj" "${feats[@]}" \| "$kev" step score "$work" JOB "$1" \| \
    lenient "$3" --allow-partial=true "--word-symbol-table=$lang/words.txt" "${@:4}" \| gzip -n \> "$work/$2.JOB.gz"
}

# to_posteriors ROUND INPUT JOBS COMMAND...
to_posteriors() {
  rm -f "$work/post_$1".*
  run "post_$1" "$3" gunzip -c "$2.JOB.gz" \| \
    lenient "${@:4}" ark:- "ark,scp:$work/post_$1.JOB.ark,$work/post_$1.JOB.scp"
  cat "$work/post_$1".*.scp >"$work/post_$1.scp"
}

# The stages: for each round a quick pass, whose lattices or best paths become posteriors; and then the last pass.
label_pass() {
  note "pass $(($1 + 1)), for labels"
  decode "$1" "pass$1" "${label_decoder[@]}" "${label_search[@]}" "$model" "$lang/HCLG.fst" ark:- "${label_tables[@]}"
}

posteriors() {
  if [ "$1" -eq 1 ] && [ -n "$si_dir" ]; then
    to_posteriors "$1" "$si_dir/lat" "$si_jobs" "${lattice_post[@]}"
  else
    to_posteriors "$1" "$work/pass$(($1 - 1))" "$nj" "${label_post[@]}"
  fi
  learn_cohort "$1"
  accumulate_shared "$1"
}

last_pass() {
  note "last pass, with ${search[*]:0:3}"
  if [ -n "$models_dir" ]; then learn_cohort "$1"; fi
  # shellcheck disable=SC2086  # Several options.
  decode "$1" lat "${decoder[@]}" "${search[@]}" $decode_extra_opts \
    "$model" "$lang/HCLG.fst" ark:- ark:- "ark,t:$work/words.JOB"
}

# With --profiles true, the last lattices give labels once more.
last_posteriors() { to_posteriors "$1" "$work/lat" "$nj" "${lattice_post[@]}"; }

plan decode
run_stages
if ! $skip_scoring; then
  # shellcheck disable=SC2086  # Several options.
  local/score.sh --cmd "$cmd" $scoring_opts "$data" "$lang" "$plain_dir" ||
    die "$dir: scoring failed; the lattices are kept, so fix local/score.sh and resume with --stage 100"
fi
note "done: $dir"
