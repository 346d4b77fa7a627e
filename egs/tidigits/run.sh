#!/usr/bin/env bash
# The experiments of the KEV and eKEV papers. It needs pip install 'kaldi_kev[tidigits]'.
#
# The papers' corpus, TIDIGITS (LDC93S10), is licensed: give it with --corpus. Without that, the same protocol runs on
# the ten digits of Arabic Speech Commands (Ghandoura, Hjabo and Al Dakkak, 2021), in five splits by speaker.

# shellcheck disable=SC2034,SC2154  # ../common/recipe.sh reads the options and sets the commands.
corpus= # the top folder of LDC93S10 or of Arabic Speech Commands; without one the latter is downloaded
url=https://github.com/abdulkaderghandoura/arabic-speech-commands-dataset
eigenvoices="1 2 4 7 10" # for Figure 1; 7 is needed, for Table 1
nj=2
stage=0 # 0 data, 1 SI models, 2 Kaldi's baseline, 3 spaces, 4 decoding, 5 RESULTS and the figures

# shellcheck source=/dev/null
. ../common/recipe.sh

if [ $stage -le 0 ]; then
  obtain_corpus
  python3 local/prepare.py "$corpus"
  make_lang --position-dependent-phones false
fi
source=$(cat data/local/source)
mapfile -t splits <data/local/splits

if [ $stage -le 0 ]; then
  if [ "$source" = "Arabic Speech Commands" ]; then
    mfcc_config=conf/mfcc_arabic.conf make_features --peak all
    for split in "${splits[@]}"; do
      for part in {train,test}"$split"; do
        utils/subset_data_dir.sh --spk-list "data/local/$part" data/all "data/$part"
      done
    done
  else
    make_features --peak train test
  fi
fi

# Words of 16 states, with one Gaussian each. On TIDIGITS, supervectors of 11 x 16 x 13 = 2,288 numbers.
train_si_model() { train_whole_words "$(awk '{ states += $2 } END { print states }' data/local/states)"; }

estimate_basis_fmllr() {
  local list
  prepare_baselines "exp/mono$split" "data/test$split" "lists$split"/*/adapt*
  for list in "lists$split"/*/adapt*; do
    estimate_transforms "exp/mono$split" "data/test$split" "$list" "kaldi$split/dev.ali.gz" "${list##*/}"
  done
  rm "kaldi$split"/fmllr.*.trans
}

# learn NAME METHOD EIGENVOICES [OPTION...]
# As in the papers, there is no smoothing across Gaussians and no prior on the weights.
learn() {
  local dir=exp/kev$split
  $train_cmd "$dir/log/$1.log" kaldi-kev train --input=stats --method="$2" --num-eigenvoices="$3" "${@:4}" \
    --supervectors=ml --weight-prior=0 --silence-phones="$(cat data/lang/phones/silence.csl)" \
    "exp/mono$split/final.mdl" "ark:cat $dir/space.*.stats |" "$dir/$1.space"
}

learn_spaces() {
  local count
  kev/train.sh --cmd "$train_cmd" --nj "$nj" "data/train$split" data/lang "exp/mono$split" "exp/kev$split"
  learn ev7 ev 7 --robust=false
  learn ekev7 ekev 7 --robust=true --beta=0.0005 --num-references=5
  learn printed7 kev 7 --robust=true --objective=printed --beta=0.0005
  for count in $eigenvoices; do learn "kev$count" kev "$count" --robust=true --beta=0.02; done
}

decode_folds() {
  local dir=exp/kev$split systems robust count fold
  systems=map,mllr,gp:space=$dir/final.space,ekev:space=$dir/ekev7.space
  systems+=,kev:robust=true:exact:space=$dir/printed7.space
  for robust in false true; do
    systems+=,ev:robust=$robust:space=$dir/ev7.space,kev:robust=$robust:exact:space=$dir/kev7.space
    for count in $eigenvoices; do systems+=,kev:robust=$robust:space=$dir/kev$count.space; done
  done
  for fold in 1 2 3 4 5; do
    $decode_cmd --num-threads "$nj" "$dir/log/fold$fold.log" kaldi-kev evaluate --nj="$nj" --beam=20 \
      --methods="$systems" --ali="ark:kaldi$split/dev.ali.gz" --transforms="kaldi$split" \
      --output-dir="$dir/fold$fold" --title="$source, fold $fold" \
      "exp/mono$split" "data/test$split" "lists$split/$fold/eval" "lists$split/$fold"/adapt*
  done
}

if [ $stage -le 1 ]; then for split in "${splits[@]}"; do train_si_model; done; fi
if [ $stage -le 2 ]; then for split in "${splits[@]}"; do quietly estimate_basis_fmllr; done; fi
if [ $stage -le 3 ]; then for split in "${splits[@]}"; do learn_spaces; done; fi
if [ $stage -le 4 ]; then for split in "${splits[@]}"; do decode_folds; done; fi

if [ "$source" = "Synthetic stand-in" ]; then
  echo "Every stage ran. The speech is synthetic, so RESULTS and the figures are left as they are."
else
  python3 local/figures.py
  python3 local/results.py >exp/RESULTS
  tee RESULTS <exp/RESULTS
fi
