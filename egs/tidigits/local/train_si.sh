#!/usr/bin/env bash
# Train one Gaussian a state from a flat start, on the static features as they are: train_si.sh <data> <lang> <dir>
# <dir> gets the model, the alignments and graph/. It takes Kaldi's programs, and none of its scripts.

set -euo pipefail
data=$1 lang=$2 dir=$3
feats=scp:$data/feats.scp model=$dir/final.mdl graphs=ark:$dir/graphs.ark

mkdir -p "$dir/graph/phones"
echo "--norm-means=false --norm-vars=false" >"$dir/cmvn_opts"
echo --delta-order=0 >"$dir/delta_opts"
echo 1 >"$dir/num_jobs"
cp "$lang/phones.txt" "$dir"

gmm-init-mono "--train-feats=$feats" "$lang/topo" "$(feat-to-dim "$feats" -)" "$model" "$dir/tree"
compile-train-graphs "$dir/tree" "$model" "$lang/L.fst" "ark:$data/text.int" "$graphs"
align-equal-compiled "$graphs" "$feats" "ark:$dir/ali"
for _ in $(seq 8); do
  gmm-acc-stats-ali "$model" "$feats" "ark:$dir/ali" "$dir/sums"
  gmm-est "$model" "$dir/sums" "$model"
  gmm-align-compiled --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=20 --retry-beam=300 \
    "$model" "$graphs" "$feats" "ark:$dir/ali"
done
gzip -n <"$dir/ali" >"$dir/ali.1.gz"
rm "$dir"/{ali,sums,graphs.ark}

# The graph is that of one utterance whose transcript is the whole grammar.
echo "graph $dir/graph/HCLG.fst" >"$dir/graph.scp"
echo "graph $lang/G.fst" | compile-train-graphs-fsts --transition-scale=1 --self-loop-scale=0.1 \
  "$dir/tree" "$model" "$lang/L.fst" scp:- "scp:$dir/graph.scp"
rm "$dir/graph.scp"
cp "$lang"/{words,phones}.txt "$dir/graph"
cp "$lang/phones/silence.csl" "$dir/graph/phones"
