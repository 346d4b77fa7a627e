#!/usr/bin/env bash
# The EDT paper's experiment: one and three sentences, 1 to 20 eigenvoices, few and many Gaussians.
# It needs exp/tri1 and lists/dev from run.sh, and writes RESULTS.edt.

nj=2
sizes="few many"
eigenvoices="1 5 10 20"

# shellcheck source=/dev/null
. ./path.sh && . ./cmd.sh && . utils/parse_options.sh
set -euo pipefail
: "${train_cmd:?}"

leaves=$(tree-info exp/tri1/tree | awk '$1 == "num-pdfs" { print $2 }')

score() {
  kaldi-kev evaluate --nj="$nj" --acoustic-scale=0.09 --acoustic-scales=0.055,0.07,0.115,0.14 --beam=8 \
    --output-dir="$1/edt_report" "${@:2}" "$1" data/dev lists/dev/eval lists/dev/adapt{1,3}.1
}

for size in $sizes; do
  if [ "$size" = few ]; then
    gaussians=$leaves baseline=exp/tri1_few
    steps/train_deltas.sh --cmd "$train_cmd" --cluster-thresh 0 --num-iters 12 --realign-iters "" \
      "$leaves" "$gaussians" data/train data/lang exp/tri1 $baseline
    utils/mkgraph.sh data/lang $baseline $baseline/graph
  else
    gaussians=6000 baseline=exp/tri1
  fi
  score $baseline --train-data=data/train \
    --methods=ev:num-eigenvoices=10:supervectors=map,ev:num-eigenvoices=10,mllr-map
  for voices in $eigenvoices; do
    dir=exp/edt_${size}_$voices
    kev/train_edt.sh --cmd "$train_cmd" --nj "$nj" --num-threads "$nj" --num-eigenvoices "$voices" \
      "$leaves" "$gaussians" data/train data/lang exp/tri1 "$dir"
    utils/mkgraph.sh data/lang "$dir" "$dir/graph"
    score "$dir" --space="$dir/final.space" --train-data=data/train --methods=ev,gp
  done
done

for results in exp/*/edt_report/results.txt; do
  dir=${results%/*/*}
  echo "== $dir"
  if [ -f "$dir/edt_info" ]; then xargs <"$dir/edt_info"; fi
  cat "$results"
done >RESULTS.edt
