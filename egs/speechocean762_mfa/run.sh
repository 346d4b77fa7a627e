#!/usr/bin/env bash
# speechocean762 (Zhang et al., 2021), as word recognition with a downloaded model of full size. It makes a Kaldi
# system of MFA's english_mfa 2.2.1 (McAuliffe and Sonderegger; CC BY 4.0), for tools/results/contests.sh.

# shellcheck disable=SC2034,SC2154  # ../common/recipe.sh reads the options and sets the commands.
corpus= # a local copy; without one it is downloaded
url=https://github.com/jimbozhang/speechocean762
nj=2
stage=0

# shellcheck source=/dev/null
. ../common/recipe.sh
for file in english_mfa.zip english_us_mfa.dict; do
  [ -f $file ] || fail "$file is not here; get it from MFA's collection of models, and put it in this folder"
done

if [ $stage -le 0 ]; then
  obtain_corpus
  python3 local/prepare.py "$corpus"
  make_lang --position-dependent-phones false --sil-prob "$(cat data/local/pause_probability)"
  cp data/lang/phones.txt exp/mfa
  utils/mkgraph.sh data/lang exp/mfa exp/mfa/graph
  make_features train dev
  for list in eval adapt1.1 adapt10.1; do # Decoding is slow, so only every fourth speaker is scored.
    awk 'NR % 4 == 1' data/dev/spk2utt | utils/spk2utt_to_utt2spk.pl | utils/filter_scp.pl lists/dev/$list >data/local/list
    utils/subset_data_dir.sh --utt-list data/local/list data/dev "data/${list%.1}"
  done
fi

if [ $stage -le 1 ]; then # A speaker space and Kaldi's fMLLR basis learn from these alignments.
  steps/align_fmllr.sh --cmd "$train_cmd" --nj "$nj" --beam 30 --retry-beam 200 data/train data/lang exp/mfa exp/mfa_ali
  cp exp/mfa_ali/{ali.*.gz,trans.*,num_jobs} exp/mfa
fi
