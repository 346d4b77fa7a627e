#!/usr/bin/env bash
# A SAT system, and on it our steps beside Kaldi's. It needs exp/tri1 and lists/dev from run.sh, and writes RESULTS.sat.

# shellcheck disable=SC2034  # ../common/contest.sh reads them.
nj=2
stage=0

# shellcheck source=/dev/null
. ./path.sh && . ./cmd.sh && . utils/parse_options.sh
set -euo pipefail
: "${train_cmd:?}"

if [ $stage -le 0 ]; then
  steps/train_lda_mllt.sh --cmd "$train_cmd" --splice-opts "--left-context=3 --right-context=3" \
    800 6000 data/train data/lang exp/tri1 exp/tri2
  steps/train_sat.sh --cmd "$train_cmd" 800 6000 data/train data/lang exp/tri2 exp/tri3
  utils/mkgraph.sh data/lang exp/tri3 exp/tri3/graph
  steps/get_fmllr_basis.sh --cmd "$train_cmd" data/train data/lang exp/tri3
fi
if [ $stage -le 1 ]; then kev/train.sh --cmd "$train_cmd" --nj "$nj" data/train data/lang exp/tri3 exp/tri3_kev; fi

for list in eval adapt1.1 adapt10.1; do utils/subset_data_dir.sh --utt-list lists/dev/$list data/dev data/dev_$list; done
sat=exp/tri3 space=exp/tri3_kev test=data/dev_eval weights=(4 14) decoding=(--nj "$nj" --acwt 0.2)
# shellcheck source=/dev/null
. ../common/contest.sh
unsupervised
without_space
supervised 1_sentence data/dev_adapt1.1 steps/align_basis_fmllr.sh
supervised 10_sentences data/dev_adapt10.1 steps/align_fmllr.sh
{
  printf 'speechocean762, phone errors on a SAT system, each side at its best language weight: the output of\n'
  printf 'local/sat.sh.\n\n'
  contest_table
} | tee RESULTS.sat
