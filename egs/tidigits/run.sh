#!/usr/bin/env bash
# The experiments of the KEV, eKEV, PPCA and KRR papers, on digits. It needs pip install 'kaldi_kev[tidigits]', and
# Kaldi's programs but not its scripts.
#
# The KEV papers' corpus, TIDIGITS (LDC93S10), is licensed: give it with --corpus. Without that, the same protocol runs
# on the 88 speakers of Spoken Arabic Digit (Bedda and Hammami, 2008), in four splits by speaker.

# shellcheck disable=SC2034,SC2154  # ../common/recipe.sh reads the options and sets the commands.
corpus= # Spoken Arabic Digit, zipped or not; or the top folder of LDC93S10 or of Arabic Speech Commands
url=https://archive.ics.uci.edu/static/public/195/spoken+arabic+digit.zip
sha256=3c8c83404289c49631605421830872be337d92d887e61798385aacbe9423010d
splits=all # or how many of them
folds=5    # of each speaker's speech, for the two main tables
sweeps="others exact eigenvoices beta references ppca krr" # further experiments, on the first fold with 5 and 20 digits
eigenvoices="1 2 4 7 10" # for the KEV paper's Figure 1; 7 is needed
nj=2
stage=0 # 0 data, 1 SI models, 2 Kaldi's baseline, 3 spaces, 4 decoding, 5 RESULTS and the figures

# shellcheck source=/dev/null
. ../common/recipe.sh

if ! command -v run.pl >/dev/null; then
  train_cmd=${train_cmd/#run.pl/kaldi-kev step run} decode_cmd=${decode_cmd/#run.pl/kaldi-kev step run}
fi

say() { echo "[$((SECONDS / 60)) min] $*"; }

prepare_lang() {
  local lang=data/lang
  python3 ../common/topology.py data/local/states $lang/phones.txt >$lang/topo
  fstcompile --isymbols=$lang/phones.txt --osymbols=$lang/words.txt data/local/lexicon.txt |
    fstarcsort --sort_type=olabel >$lang/L.fst
  fstcompile --isymbols=$lang/words.txt --osymbols=$lang/words.txt data/local/grammar.txt |
    fstarcsort --sort_type=ilabel >$lang/G.fst
}

# Print all features as text. From audio, the energy is taken less the utterance's peak.
features() {
  local config=conf/mfcc.conf
  case $(cat data/local/source) in
    "Spoken Arabic Digit") cat data/local/feats.txt && return ;;
    "Arabic Speech Commands") config=conf/mfcc_arabic.conf ;;
  esac
  compute-mfcc-feats --config=$config scp:data/all/wav.scp ark,t:- | python3 ../common/normalise_energy.py
}

# complete DATA: add the features, and the transcripts as numbers.
complete() {
  sort mfcc/all.scp | join <(cut -d ' ' -f 1 "$1/text") - >"$1/feats.scp"
  compute-cmvn-stats "--spk2utt=ark:$1/spk2utt" "scp:$1/feats.scp" "ark,scp:$1/cmvn.ark,$1/cmvn.scp"
  awk 'NR == FNR { id[$1] = $2; next } { for (i = 2; i <= NF; i++) $i = id[$i] } 1' data/lang/words.txt "$1/text" >"$1/text.int"
}

if [ $stage -le 0 ]; then
  say "Preparing the corpus"
  if [ -z "$corpus" ]; then
    corpus=downloads/spoken_arabic_digit.zip
    python3 local/spoken_digit.py "$url" "$sha256" $corpus
  fi
  python3 local/prepare.py "$corpus"
  prepare_lang
  mkdir -p mfcc
  features | quietly copy-feats --print-args=false ark:- ark,scp:mfcc/all.ark,mfcc/all.scp
fi
mapfile -t every <data/local/splits
if [ "$splits" = all ]; then splits=${#every[@]}; fi
read -ra sweeps <<<"$sweeps"

# decode NAME EXPERIMENTS ARGUMENT...: the last ones are options of evaluate, and its own arguments.
decode() {
  local systems
  # shellcheck disable=SC2086  # Each experiment is a word.
  systems=$(python3 local/experiments.py list "$split" "$eigenvoices" $2)
  say "$place: decoding $1; $dir/log/$1.log has each result as it comes"
  $decode_cmd --num-threads "$nj" "$dir/log/$1.log" kaldi-kev evaluate --nj="$nj" --beam=16 --methods="$systems" \
    --ali="ark:kaldi$split/test.ali" --output-dir="$dir/$1" --title="$(cat data/local/source), $1" "${@:3}"
}

number=0
for split in "${every[@]:0:splits}"; do
  place="Split $((++number)) of $splits" exp=exp/mono$split dir=exp/kev$split
  if [ $stage -le 1 ]; then
    say "$place: training the SI model"
    mkdir -p "$exp/log"
    for part in train test; do complete "data/$part$split" 2>"$exp/log/cmvn_$part.log"; done
    $train_cmd "$exp/log/train.log" local/train_si.sh "data/train$split" data/lang "$exp"
  fi
  if [ $stage -le 2 ]; then
    say "$place: Kaldi's basis fMLLR"
    $train_cmd "$exp/log/baseline.log" local/baseline.sh "$split"
  fi
  if [ $stage -le 3 ]; then
    say "$place: learning the speaker spaces"
    $train_cmd "$dir/log/stats.log" kaldi-kev acc-stats --input=ali "--spk2utt=ark:data/train$split/spk2utt" \
      "$exp/final.mdl" "scp:data/train$split/feats.scp" "ark:$exp/ali.1.gz" "ark:$dir/stats.ark"
    $train_cmd "$dir/log/spaces.log" python3 local/experiments.py learn "$split" "$eigenvoices" papers chosen "${sweeps[@]}"
  fi
  if [ $stage -le 4 ]; then
    for fold in $(seq "$folds"); do
      decode "fold$fold" "papers chosen" "$exp" "data/test$split" "lists$split/$fold"/{eval,adapt*}
    done
    if [ ${#sweeps[@]} -gt 0 ]; then
      decode sweeps "${sweeps[*]}" --transforms="kaldi$split" "$exp" "data/test$split" "lists$split/1"/{eval,adapt{5,20}.1}
    fi
  fi
done

python3 local/results.py "$splits" "$folds" "$eigenvoices" "${sweeps[@]}" >exp/RESULTS
python3 local/figures.py "$splits" "$folds" "$eigenvoices" "${sweeps[@]}"
cat exp/RESULTS
if [ "$(cat data/local/source)" = "Synthetic stand-in" ]; then
  say "The speech is synthetic, so these results stay in exp/"
elif [[ $splits -lt ${#every[@]} || $folds -lt 5 || ${#sweeps[@]} -lt 7 ]]; then
  say "This was a part of the protocol, so these results stay in exp/"
else
  cp exp/RESULTS exp/*.svg .
fi
