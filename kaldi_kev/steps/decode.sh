#!/usr/bin/env bash
# Decode with a model adapted to each speaker: unsupervised, or from kev/adapt.sh.
#
# Usage: kev/decode.sh [options] <graph> <data> <decode-dir>
#  e.g.: kev/decode.sh exp/tri1/graph data/test exp/tri1_kev/decode_test
#
# The folder above <decode-dir> holds the model, and the space if kev/train.sh made it.

# Options.
cmd=run.pl           # how to run jobs
nj=4                 # number of jobs; the result does not depend on it
stage=0              # 0 first pass; round N gets posteriors at stage 2N-1 and decodes at stage 2N
models_dir=          # use the models that kev/adapt.sh enrolled there, in a single pass
method=              # by default that of the space, else gp
adapt_opts=          # more options for kaldi-kev adapt
use_space=true       # false ignores the space
num_iters=2          # rounds of adapting and decoding
per_utt=false        # adapt to each utterance, not each speaker
transform_dir=       # fMLLR or basis fMLLR transforms of <data>, to adapt on top of
si_dir=              # reuse the lattices of this decode as the first pass
exact=false          # decode kev's implicit model, through latgen-faster-mapped
acwt=0.083333        # acoustic scale, also for lattice posteriors
beam=13.0            # decoding beam
lattice_beam=6.0     # lattice beam
max_active=7000      # most states kept at a frame
num_threads=1        # threads of kaldi-kev in each job
skip_scoring=false   # do not run local/score.sh
scoring_opts=        # options for local/score.sh

# shellcheck source=kaldi_kev/steps/common.sh
. "$(dirname "$0")/common.sh"
if [ "${1:-}" = --help ]; then usage 0; fi
echo "$0 $*"
# shellcheck source=/dev/null
. parse_options.sh || exit 1
begin $# 3
graph=$1 data=$2 dir=${3%/}
src_dir=$(dirname "$dir")

require "$graph/HCLG.fst" "$graph/words.txt" "$src_dir/final.mdl"
same_phones "$graph/phones.txt" "$src_dir/phones.txt"
if ! $skip_scoring && [ ! -x local/score.sh ]; then
  die "local/score.sh: it is missing or not executable; add it, or give --skip-scoring true"
fi
if [ -n "$models_dir" ] && $per_utt; then die "--per-utt: enrolled models are by speaker; leave it out"; fi
if [ "$num_iters" -lt 1 ]; then die "--num-iters $num_iters: nothing would be adapted; give 1 or more"; fi
prepare "$graph" "$si_dir" "$models_dir" "$transform_dir"
use_features "$src_dir" "$transform_dir"
use_model "$src_dir"
if $exact; then require "$space"; fi
pdfs=$("$kev" info --print-args=false "$model" | sed -n 's/^pdfs: //p')
if [ -f "$graph/num_pdfs" ] && [ "$(words_of "$graph/num_pdfs")" != "$pdfs" ]; then
  die "$graph: it was built for another tree than $model; run utils/mkgraph.sh with $src_dir"
fi
split_data "--per-utterance=$per_utt"
search=("--acoustic-scale=$acwt" "--beam=$beam" "--lattice-beam=$lattice_beam" "--max-active=$max_active"
  --allow-partial=true "--word-symbol-table=$graph/words.txt")
round=0 lattices='' output=$dir/lat
exported+=(graph search acwt exact num_threads models_dir round lattices output)

save_lattices() { gzip -nc >"$output.$job.gz.part"; }

first_pass() {
  features | gmm-latgen-faster "${search[@]}" "$model" "$graph/HCLG.fst" ark:- ark:- | save_lattices
  landed "$output.$job.gz"
}

posteriors() {
  gunzip -c "$lattices.$job.gz" |
    lattice-to-post "--acoustic-scale=$acwt" ark:- "ark,scp:$dir/post.$job.ark,$dir/post.$job.scp"
}

adapt() {
  "$kev" adapt --unsupervised=true "${adapt_args[@]}" "--spk2utt=ark:$split/key2utt" "$@"
}

# decode WEIGHTS-RSPEC, for kev's implicit model; or decode with a table of models on standard input.
decode() {
  if $exact; then
    features | "$kev" compute-likes "--num-threads=$num_threads" "--utt2spk=ark:$split/utt2key" \
      "$model" "$space" "$1" ark:- ark:- |
      latgen-faster-mapped "${search[@]}" "$model" "$graph/HCLG.fst" ark:- ark:-
  else
    gmm-latgen-map "${search[@]}" "--utt2spk=ark:$split/utt2key" "$model" ark,s,cs:- "$graph/HCLG.fst" \
      "$(from features)" ark:-
    cat >/dev/null
  fi | save_lattices
}

adapt_and_decode() {
  if $exact; then
    features | adapt "--write-weights=ark,t:$dir/weights.$job" "$model" ark:- "scp:$dir/post.scp" ark:/dev/null
    decode "ark:$dir/weights.$job"
  else
    features | adapt "$model" ark:- "scp:$dir/post.scp" ark:- | decode
  fi
  landed "$output.$job.gz"
}

decode_enrolled() {
  if $exact; then
    decode "ark:$dir/weights"
  else
    "$kev" copy-models "--spk2utt=ark:$split/key2utt" "$model" "scp:$models_dir/models.scp" ark:- | decode
  fi
  landed "$output.$job.gz"
}

# Scoring reads lat.*.gz, so none may be left from another run.
forget_lattices() { rm -f "$dir"/lat.*.gz; }

if [ -n "$models_dir" ]; then
  require "$models_dir/models.scp" "$models_dir/base.mdl"
  cmp -s "$models_dir/base.mdl" "$model" ||
    die "$models_dir: its models were not adapted from $model; enrol and decode with the same model, and both with or both without --transform-dir"
  for n in $(seq "$nj"); do cat "$dir/split/$n/key2utt"; done |
    awk 'NR == FNR { enrolled[$1]; next } $1 in enrolled { found = 1 } END { exit !found }' "$models_dir/models.scp" - ||
    die "$models_dir: no speaker of $data is enrolled there; use the same speaker ids in both"
  if $exact; then
    job_files "$models_dir" weights.
    cat "${parts[@]}" >"$dir/weights"
  fi
  if [ "$stage" -le 0 ]; then
    note "decoding with the enrolled models"
    forget_lattices
    run_jobs decode decode_enrolled
  fi
else
  use_method "$graph/phones/silence.csl"
  lattices=$dir/pass0.lat jobs=$nj
  if [ -n "$si_dir" ]; then
    job_files "$si_dir" lat. .gz
    lattices=$si_dir/lat jobs=${#parts[@]}
  elif [ "$stage" -le 0 ]; then
    note "first pass"
    forget_lattices
    output=$lattices
    run_jobs first_pass first_pass
  fi
  for round in $(seq "$num_iters"); do
    output=$dir/pass$round.lat
    if [ "$round" -eq "$num_iters" ]; then output=$dir/lat; fi
    if [ "$stage" -le $((2 * round - 1)) ]; then
      rm -f "$dir"/post.*
      run_jobs "post_$round" posteriors "$jobs"
      keep "$dir/post.scp" cat "$dir"/post.*.scp
    fi
    if [ "$stage" -le $((2 * round)) ]; then
      note "round $round: adapting and decoding"
      forget_lattices
      run_jobs "decode_$round" adapt_and_decode
      refuse_idle "decode_$round" "$output".*.gz
    fi
    lattices=$output jobs=$nj
  done
  rm -f "$dir"/post.*
fi

if ! $skip_scoring; then
  plain_name data "$data"
  plain_name graph "$graph"
  # shellcheck disable=SC2086  # Several options.
  local/score.sh --cmd "$cmd" $scoring_opts "$data" "$graph" "$plain_dir" ||
    die "$dir: scoring failed; the lattices are kept, so fix local/score.sh and resume with --stage 100"
fi
note "done: $dir"
