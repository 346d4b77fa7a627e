#!/usr/bin/env bash
# CMU AN4: unsupervised adaptation of a triphone and a SAT system, beside Kaldi's own scripts.

# shellcheck disable=SC2034,SC2154  # ../common/recipe.sh reads the options and sets the commands.
corpus= # a local copy; without one it is downloaded
url=https://github.com/cmusphinx/an4
nj=2
stage=0
train_only=false # stop once the triphone system is trained, as docs/walkthrough.md does

# shellcheck source=/dev/null
. ../common/recipe.sh

if [ $stage -le 0 ]; then
  obtain_corpus
  python3 local/prepare.py "$corpus"
  make_lang
  make_features train test
fi

if [ $stage -le 1 ]; then train_triphones 500 3000; fi
if $train_only; then exit 0; fi

jobs=(--cmd "$decode_cmd" --nj "$nj")
if [ $stage -le 2 ]; then
  steps/train_sat.sh --cmd "$train_cmd" 500 3000 data/train data/lang exp/tri1 exp/sat
  utils/mkgraph.sh data/lang exp/sat exp/sat/graph
  steps/get_fmllr_basis.sh --cmd "$train_cmd" data/train data/lang exp/sat
  for system in tri1 sat; do
    kev/train.sh --cmd "$train_cmd" --nj "$nj" data/train data/lang exp/$system exp/${system}_kev
  done
  steps/decode.sh "${jobs[@]}" exp/tri1/graph data/test exp/tri1/decode
  steps/decode_with_map.sh "${jobs[@]}" exp/tri1/graph data/test exp/tri1/decode_map
  steps/decode_fmllr.sh "${jobs[@]}" exp/tri1/graph data/test exp/tri1/decode_fmllr
  kev/train.sh --cmd "$train_cmd" --nj "$nj" --method ekev data/train data/lang exp/tri1 exp/tri1_ekev
  kev/decode.sh "${jobs[@]}" exp/tri1/graph data/test exp/tri1_ekev/decode
  kev/decode.sh "${jobs[@]}" exp/tri1/graph data/test exp/tri1_kev/decode
  kev/decode.sh "${jobs[@]}" --per-utt true exp/tri1/graph data/test exp/tri1_kev/decode_per_utt
fi

sat=exp/sat spaces=(exp/sat_kev) test=data/test weights=(12 30) decoding=("${jobs[@]}")
# shellcheck source=/dev/null
. ../common/contest.sh
unsupervised unsupervised
unsupervised unsupervised-no_space --use-space false
by_utterance

{
  echo "CMU AN4, 10 test speakers: the output of run.sh."
  echo "With 773 words, one error is 0.13 points, and differences under one point are noise."
  printf '\nThe SAT system, against the best of Kaldi, each at its best language weight:\n'
  contest_table
  printf '\nThe triphone system, each line at its best weight:\n'
  for dir in exp/{tri1,tri1_ekev,tri1_kev}/decode*; do
    case $dir in *.si) ;; *) grep -H WER "$dir"/wer_* | utils/best_wer.sh ;; esac
  done
} | tee RESULTS
