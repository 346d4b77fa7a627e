#!/usr/bin/env bash
# speechocean762 (Zhang et al., 2021), as phone recognition.

# shellcheck disable=SC2034,SC2154  # ../common/recipe.sh reads the options and sets the commands.
corpus= # a local copy; without one it is downloaded
url=https://github.com/jimbozhang/speechocean762
nj=2
stage=0
methods=gp,map # systems for kaldi-kev evaluate
sat=true       # also train a SAT system, for tools/results/contests.sh
edt=false      # also run the EDT paper's experiment

# shellcheck source=/dev/null
. ../common/recipe.sh
search=(--acoustic-scale=0.09 --beam=8 --max-active=7000)

if [ $stage -le 0 ]; then
  obtain_corpus
  python3 local/prepare.py "$corpus"
  make_lang --position-dependent-phones false
  make_features train dev
fi
if [ $stage -le 1 ]; then train_triphones 800 6000; fi
if [ $stage -le 2 ]; then quietly run_baselines exp/tri1 "${search[@]}"; fi
if [ $stage -le 3 ]; then
  compare exp/tri1 "speechocean762, phone errors" "${search[@]}" --acoustic-scales=0.07,0.115,0.14
fi
if $sat; then train_sat 800 6000; fi
if $edt; then local/edt.sh --nj "$nj"; fi
