#!/usr/bin/env bash
# The experiments of the KEV and eKEV papers, on TIDIGITS (LDC93S10).
#
# It needs pip install 'kaldi_kev[tidigits]'. To try it without the corpus, tools/tidigits_standin.py writes
# synthetic speech in the same layout; that does not reproduce the published table.

# shellcheck disable=SC2034,SC2154  # ../common/recipe.sh reads the options and sets the commands.
corpus=                # the top folder of LDC93S10
eigenvoices="1 2 4 7 10" # for Figure 1; 7 is needed, for Table 1
nj=2
stage=0

# shellcheck source=/dev/null
. ../common/recipe.sh

if [ $stage -le 0 ]; then
  python3 local/prepare.py "${corpus:?give --corpus}"
  make_lang --position-dependent-phones false
  make_features --peak train test
fi

# 11 words of 16 states, sil and sp, with one Gaussian each: supervectors of 176 x 13 = 2,288 numbers.
if [ $stage -le 1 ]; then train_whole_words 180; fi

if [ $stage -le 2 ]; then
  quietly prepare_baselines exp/mono data/test lists/*/adapt*
  for list in lists/*/adapt*; do
    quietly estimate_transforms exp/mono data/test "$list" kaldi/dev.ali.gz "${list##*/}"
  done
  rm kaldi/fmllr.*.trans
fi

if [ $stage -le 3 ]; then
  kev/train.sh --cmd "$train_cmd" --nj "$nj" data/train data/lang exp/mono exp/kev
  # As in the papers, the other methods have no smoothing across Gaussians and no prior on the weights.
  learn() {
    $train_cmd "exp/kev/log/$1$2.log" kaldi-kev train --input=stats --method="$1" --num-eigenvoices="$2" \
      --supervectors=ml --weight-prior=0 --silence-phones="$(cat data/lang/phones/silence.csl)" \
      exp/mono/final.mdl "ark:cat exp/kev/space.*.stats |" "exp/kev/$1$2.space"
  }
  learn ev 7
  learn ekev 7
  for count in $eigenvoices; do learn kev "$count"; done
fi

if [ $stage -le 4 ]; then
  systems=map,mllr,gp:space=exp/kev/final.space,ekev:space=exp/kev/ekev7.space
  for robust in false true; do
    systems+=,ev:robust=$robust:space=exp/kev/ev7.space,kev:robust=$robust:exact:space=exp/kev/kev7.space
    for count in $eigenvoices; do systems+=,kev:robust=$robust:space=exp/kev/kev$count.space; done
  done
  for fold in 1 2 3 4 5; do
    $decode_cmd --num-threads "$nj" exp/kev/log/fold$fold.log kaldi-kev evaluate --nj="$nj" --beam=20 \
      --methods="$systems" --ali=ark:kaldi/dev.ali.gz --transforms=kaldi --output-dir=exp/kev/fold$fold \
      --title="$(cat data/local/source), fold $fold" exp/mono data/test lists/$fold/eval lists/$fold/adapt*
  done
fi

python3 local/results.py exp/kev | tee RESULTS
