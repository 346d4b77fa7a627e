#!/usr/bin/env bash
# Align a split's test speakers, and estimate Kaldi's basis fMLLR on the lists of its first fold: baseline.sh <split>

set -euo pipefail
exp=exp/mono$1 train=data/train$1 test=data/test$1 dir=kaldi$1
model=$exp/final.mdl

# Turn alignments into posteriors in which silence counts for little.
posteriors() { ali-to-post ark:- ark:- | weight-silence-post 0.01 "$(cat data/lang/phones/silence.csl)" "$model" ark:- ark:-; }

mkdir -p "$dir"
gmm-align --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=300 "$exp/tree" "$model" data/lang/L.fst \
  "scp:$test/feats.scp" "ark:$test/text.int" "ark:$dir/test.ali"
posteriors <"$dir/test.ali" >"$dir/test.post"
gunzip -c "$exp/ali.1.gz" | posteriors | gmm-basis-fmllr-accs "$model" "scp:$train/feats.scp" ark:- "$dir/basis.acc"
gmm-basis-fmllr-training "$model" "$dir/fmllr.basis" "$dir/basis.acc"
for list in "lists$1"/1/adapt*; do
  join "$list" "$test/utt2spk" | awk '{ own[$2] = own[$2] " " $1 } END { for (name in own) print name own[name] }' |
    sort | gmm-est-basis-fmllr --spk2utt=ark:- "$model" "$dir/fmllr.basis" "scp:$test/feats.scp" "ark:$dir/test.post" \
    "ark:$dir/basis_fmllr.${list##*/}.trans"
done
