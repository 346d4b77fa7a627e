#!/usr/bin/env bash
# The main table of docs/results.md: our steps beside Kaldi's, on one task's trained SAT system.
#
# Usage: contests.sh phones|sentences|production [unsupervised|transcribed|methods|online]
#
# Run it in a copy of that task's recipe folder, which has steps/, utils/, kev/ and a path.sh.
# `online` needs the recordings too: conf/mfcc.conf, and a wav.scp in the data folders.

# shellcheck disable=SC2034  # contest.sh reads the variables.
set -euo pipefail
task=${1:?give phones, sentences or production} part=${2:-} nj=1
# shellcheck source=/dev/null
. ./path.sh && . "$(dirname "$0")/../egs/common/contest.sh"

sat=exp/tri3 space=exp/tri3_kev test=data/eval weights=(18 26) decoding=(--nj "$nj")
case $task in
phones) weights=(8 13) decoding+=(--acwt 0.2) ;;
sentences) ;;
production) # Kaldi is given our search for a large graph, which suits it better than its own defaults.
  sat=exp/mfa space=exp/mfa_kev weights=(26 38)
  decoding+=(--acwt 0.05 --beam 9 --lattice-beam 4 --max-active 3000)
  mkdir -p $space && cp $sat/{final.*,tree,phones.txt,*_opts} $space
  ;;
*) echo "$0: $task is no task; give phones, sentences or production" >&2 && exit 1 ;;
esac

if [ "$task" != production ] && [ ! -e $space/final.space ]; then
  for list in eval adapt1.1 adapt10.1; do
    utils/subset_data_dir.sh --utt-list lists/dev/$list data/dev "data/${list%.1}"
  done
  time steps/get_fmllr_basis.sh data/train data/lang $sat
  time kev/train.sh --nj $nj data/train data/lang $sat $space
fi

if [ "$part" = methods ]; then # From one sentence, Kaldi does best by not adapting.
  decoded $sat/fmllr steps/decode_fmllr.sh
  decoded $sat/unadapted steps/decode.sh --model $sat/final.alimdl
  for method in ev kev ekev ppca krr; do
    own=${sat}_$method
    if [ $method = krr ]; then
      mkdir -p $own && cp $sat/{final.*,tree,phones.txt,*_opts} $own
    else
      kev/train.sh --nj $nj --method $method data/train data/lang $sat $own
    fi
    decoded $own/decode kev/decode.sh --method $method
    timed $own/1_sentence kev/adapt.sh --nj $nj --method $method data/adapt1 data/lang $own $own/enrol
    decoded $own/1_sentence kev/decode.sh --models-dir $own/enrol
    rows+=("$method, unsupervised" "$sat/fmllr" "$own/decode" "$method, 1 sentence" "$sat/unadapted" "$own/1_sentence")
  done
  contest_table
  exit
fi

if [ "$part" = online ]; then # Ten sentences enrol each speaker. Kaldi's own set-up has no enrolment.
  live=(--mfcc-config=conf/mfcc.conf --overwrite=true)
  touch conf/online_cmvn.conf
  steps/online/prepare_online_decoding.sh data/train data/lang $sat ${sat}_online
  decoded ${sat}_online/decode steps/online/decode.sh
  kaldi-kev enrol --lang=data/lang --output=profile "${live[@]}" $space data/adapt10 $space/profiles
  while read -r speaker _; do
    kaldi-kev export --online=true "${live[@]}" $space "$space/profiles/$speaker.profile" "$space/live/$speaker"
  done <$test/spk2utt
  in_own_folders $space/online $space/live steps/online/decode.sh
  in_own_folders $space/offline $space/live
  rows+=("against Kaldi's online set-up" "${sat}_online/decode" "$space/online" "against offline" "$space/offline" "$space/online")
  contest_table
  exit
fi

if [ "$part" != transcribed ]; then
  unsupervised
  if [ "$task" = phones ]; then
    without_space
    by_utterance
  fi
fi
if [ "$part" != unsupervised ] && [ "$task" != sentences ]; then
  if [ "$task" = phones ]; then supervised 1_sentence data/adapt1 steps/align_basis_fmllr.sh; fi
  supervised 10_sentences data/adapt10 steps/align_fmllr.sh
fi
contest_table
