#!/usr/bin/env bash
# speechocean762 (Zhang et al., 2021), as word recognition. It trains a SAT system, for tools/results/contests.sh.

# shellcheck disable=SC2034,SC2154  # ../common/recipe.sh reads the options and sets the commands.
corpus= # a local copy; without one it is downloaded
url=https://github.com/jimbozhang/speechocean762
nj=2
stage=0

# shellcheck source=/dev/null
. ../common/recipe.sh

if [ $stage -le 0 ]; then
  obtain_corpus
  python3 local/prepare.py "$corpus"
  make_lang
  make_features train dev
fi
if [ $stage -le 1 ]; then train_triphones 800 6000; fi
if [ $stage -le 2 ]; then train_sat 1200 9000; fi
