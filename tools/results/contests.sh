#!/usr/bin/env bash
# The error rates of docs/results.md: our steps beside the best of Kaldi's, on one trained SAT system.
#
# Usage: contests.sh phones|words|english_mfa [main|more|methods|online]
#
# Run it in that task's recipe folder, once its run.sh has trained the system: egs/speechocean762,
# egs/speechocean762_words or egs/speechocean762_mfa. With resume=true in the environment, finished decodes are kept.

# shellcheck disable=SC2034  # contest.sh reads the variables.
set -euo pipefail
task=${1:?give phones, words or english_mfa} part=${2:-main} nj=1
# shellcheck source=/dev/null
. ./path.sh

sat=exp/tri3 test=data/eval weights=(18 26) decoding=(--nj "$nj") methods=(gp ekev)
case $task in
phones) weights=(8 13) decoding+=(--acwt 0.2) ;;
words) ;;
english_mfa) # Kaldi is given our search for a large graph, which suits it better than its own defaults.
  sat=exp/mfa weights=(26 38)
  decoding+=(--acwt 0.05 --beam 9 --lattice-beam 4 --max-active 3000)
  ;;
*) echo "$0: $task is no task; give phones, words or english_mfa" >&2 && exit 1 ;;
esac
case $part in
main) ;;
more | online) methods=(gp) ;;
methods) methods=(ev kev ppca krr) ;;
*) echo "$0: $part is no part; give main, more, methods or online" >&2 && exit 1 ;;
esac

for list in eval adapt1.1 adapt10.1; do
  [ -d "data/${list%.1}" ] || utils/subset_data_dir.sh --utt-list lists/dev/$list data/dev "data/${list%.1}"
done
if [ ! -e $sat/fmllr.basis ]; then steps/get_fmllr_basis.sh data/train data/lang $sat; fi
spaces=("${methods[@]/#/exp/}")
for method in "${methods[@]}"; do
  if [ -e "exp/$method/final.mdl" ]; then continue; fi
  case $method:$task in
  krr:* | gp:english_mfa) mkdir -p "exp/$method" && cp $sat/{final.*,tree,phones.txt,*_opts} "exp/$method" ;; # no space
  *) kev/train.sh --nj $nj --method "$method" data/train data/lang $sat "exp/$method" ;;
  esac
done
# shellcheck source=/dev/null
. "$(dirname "$0")/../../egs/common/contest.sh"

case $part in
main)
  if [ "$task" = phones ]; then supervised 1_sentence data/adapt1; fi
  if [ "$task" != words ]; then supervised 10_sentences data/adapt10; fi
  if [ "$task" = phones ]; then by_kaldi_alone 10_sentences; fi
  unsupervised unsupervised
  ;;
more)
  unsupervised unsupervised-no_space --use-space false
  by_utterance
  ;;
methods)
  for method in "${methods[@]}"; do
    spaces=("exp/$method")
    unsupervised unsupervised --method "$method"
    supervised 1_sentence data/adapt1 --method "$method"
  done
  ;;
online) # Ten sentences enrol each speaker. Kaldi's own set-up has no enrolment.
  space=exp/gp live=(--mfcc-config=conf/mfcc.conf --overwrite=true)
  touch conf/online_cmvn.conf
  steps/online/prepare_online_decoding.sh data/train data/lang $sat ${sat}_online
  decoded ${sat}_online/decode steps/online/decode.sh
  kaldi-kev enrol --lang=data/lang --output=profile "${live[@]}" $space data/adapt10 $space/profiles
  while read -r speaker _; do
    kaldi-kev export --online=true "${live[@]}" $space "$space/profiles/$speaker.profile" "$space/live/$speaker"
  done <$test/spk2utt
  timed $space/online in_own_folders $space/online $space/live steps/online/decode.sh
  timed $space/offline in_own_folders $space/offline $space/live
  rows+=("against Kaldi's online set-up" "${sat}_online/decode" "$space/online" "against offline" "$space/offline" "$space/online")
  ;;
esac
contest_table
