#!/usr/bin/env bash
# Arabic Speech Commands (Ghandoura, Hjabo and Al Dakkak, 2021), as isolated word recognition.

# shellcheck disable=SC2034,SC2154  # ../common/recipe.sh reads the options and sets the commands.
corpus= # a local copy; without one it is downloaded
url=https://github.com/abdulkaderghandoura/arabic-speech-commands-dataset
nj=2
stage=0
methods=gp,map # systems for kaldi-kev evaluate

# shellcheck source=/dev/null
. ../common/recipe.sh
search=(--acoustic-scale=0.1 --beam=20)

if [ $stage -le 0 ]; then
  obtain_corpus
  python3 local/prepare.py "$corpus"
  make_lang --position-dependent-phones false
  make_features --peak train dev
fi
# One Gaussian for each of the 640 word states; the rest go to silence.
if [ $stage -le 1 ]; then train_whole_words 683; fi
if [ $stage -le 2 ]; then quietly run_baselines exp/mono "${search[@]}"; fi
compare exp/mono "Arabic Speech Commands, word errors" "${search[@]}"
