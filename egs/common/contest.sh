# shellcheck shell=bash
# Our steps beside the best of Kaldi's on a SAT system, each timed as a whole. A run.sh sources this.
# It needs $sat (the system, with an fMLLR basis), $test (data), $nj, and three arrays: $spaces (folders from kev/train.sh),
# $weights (the first and the last language weight to try) and $decoding (options for every decode).

# shellcheck disable=SC2154

export OPENBLAS_NUM_THREADS=1 # Our steps set it themselves, so without this the times would flatter us.
rows=() made=

# timed DIR COMMAND...: run a command that makes DIR, unless this run has done so, or with resume=true an earlier one.
# DIR.cpu gets its processor seconds, which are not seen with a cluster's --cmd.
timed() {
  local TIMEFORMAT='%U %S'
  if [[ -e $1.cpu && (${resume:-false} == true || "$made " == *" $1 "*) ]]; then return; fi
  { time "${@:2}" 2>&3; } 3>&2 2>"$1.partial"
  mv "$1.partial" "$1.cpu" && made+=" $1"
}

# decode_into DIR STEP [OPTION...]: decode $test. `decoded` also times that.
decode_into() { "${@:2}" "${decoding[@]}" --skip-scoring true "$sat/graph" "$test" "$1"; }
decoded() { timed "$1" decode_into "$@"; }

# Kaldi's systems without transcripts, as $sat/$1.SYSTEM. They are listed in $rivals.
kaldi_unsupervised() {
  decoded "$sat/unadapted" steps/decode.sh --model "$sat/final.alimdl"
  decoded "$sat/$1.map" steps/decode_with_map.sh --model "$sat/final.alimdl"
  decoded "$sat/$1.fmllr" steps/decode_fmllr.sh
  decoded "$sat/$1.basis_fmllr" steps/decode_basis_fmllr.sh
  rivals=$sat/unadapted,$sat/$1.map,$sat/$1.fmllr,$sat/$1.basis_fmllr
}

# unsupervised NAME [OPTION...]: the options are for our side.
unsupervised() {
  local space
  for space in "${spaces[@]}"; do decoded "$space/$1" kev/decode.sh "${@:2}"; done
  kaldi_unsupervised "${1%-*}" # So NAME-VARIANT shares the rivals of NAME.
  for space in "${spaces[@]}"; do rows+=("$1, ${space##*/}" "$rivals" "$space/$1"); done
}

# Each utterance is a speaker for adaptation, and keeps its real speaker's mean normalisation.
by_utterance() {
  local speakers=$test test=${test}_utt
  rm -rf "$test" && mkdir "$test"
  cp "$speakers"/{feats.scp,text} "$test"
  sed 's/ .*//; s/.*/& &/' "$speakers/utt2spk" | tee "$test/utt2spk" >"$test/spk2utt"
  utils/apply_map.pl -f 2 "$speakers/cmvn.scp" <"$speakers/utt2spk" >"$test/cmvn.scp"
  unsupervised by_utterance
}

# in_own_folders DIR FOLDERS [STEP]: Kaldi alone decodes each speaker of $test in their folder. DIR gets the lattices.
in_own_folders() {
  local speaker job=0 own=$1/speaker
  rm -rf "$1" && mkdir -p "$1"
  while read -r speaker _; do
    utils/subset_data_dir.sh --spk-list <(echo "$speaker") "$test" "$own"
    "${3:-steps/decode.sh}" "${decoding[@]}" --nj 1 --skip-scoring true "$sat/graph" "$own" "$2/$speaker/decode"
    mv "$2/$speaker/decode/lat.1.gz" "$1/lat.$((++job)).gz"
    rm -r "$own"
  done <"$test/spk2utt"
}

# features DATA [TRANSFORMS-DIR]: print the features as $sat sees them.
features() {
  local speakers=--utt2spk=ark:$1/utt2spk
  # shellcheck disable=SC2046  # Each file holds several options, or none.
  apply-cmvn $(cat "$sat/cmvn_opts") "$speakers" "scp:$1/cmvn.scp" "scp:$1/feats.scp" ark:- |
    if [ -f "$sat/final.mat" ]; then
      splice-feats $(cat "$sat/splice_opts") ark:- ark:- | transform-feats "$sat/final.mat" ark:- ark:-
    else add-deltas ark:- ark:-; fi |
    if [ $# -gt 1 ]; then transform-feats "$speakers" "ark:cat $2/trans.* |" ark:- ark:-; else cat; fi
}

# by_fmllr DIR DATA ALIGN-STEP: Kaldi enrols on DATA with that step, and decodes behind its transforms.
by_fmllr() {
  "$3" --nj "$nj" --beam 200 --retry-beam 400 "$2" data/lang "$sat" "$1_ali"
  decode_into "$1" steps/decode.sh --transform-dir "$1_ali"
}

# by_map DIR DATA [true]: Kaldi has no step for MAP from transcripts, so this uses the programs and the settings of
# steps/decode_with_map.sh. With `true`, MAP adapts final.mdl behind fMLLR.
by_map() {
  steps/align_fmllr.sh --nj "$nj" --beam 200 --retry-beam 400 "$2" data/lang "$sat" "$1_ali"
  mkdir -p "$1" && echo "Adapting by MAP and decoding; the log is $1/map.log"
  map_and_decode "$@" 2>"$1/map.log"
}

map_and_decode() {
  local model=$sat/final.alimdl behind=() search
  if ${3:-false}; then model=$sat/final.mdl behind=("$1_ali"); fi
  features "$2" "${behind[@]}" >"$1/feats"
  gunzip -c "$1"_ali/ali.*.gz | ali-to-post ark:- ark:- |
    gmm-adapt-map --mean-tau=20 --weight-tau=10 --update-flags=mw "--spk2utt=ark:$2/spk2utt" \
      "$model" "ark:$1/feats" ark:- "ark:$1/models"
  read -ra search < <(echo "${decoding[*]}" | sed -E 's/--(nj|cmd) [^ ]+//g; s/acwt/acoustic-scale/; s/(--[a-z-]+) /\1=/g')
  features "$test" "${behind[@]}" |
    gmm-latgen-map --acoustic-scale=0.083333 --beam=13 --lattice-beam=6 --max-active=7000 "${search[@]}" --allow-partial=true \
      "--utt2spk=ark:$test/utt2spk" "$model" "ark,s,cs:$1/models" "$sat/graph/HCLG.fst" ark:- "ark:|gzip >$1/lat.1.gz"
  rm "$1"/{feats,models}
}

# by_enrolment DIR DATA [OPTION...]: our side.
by_enrolment() {
  kev/adapt.sh --nj "$nj" "${@:3}" "$2" data/lang "${1%/*}" "$1_enrol"
  decode_into "$1" kev/decode.sh --models-dir "$1_enrol"
}

# supervised NAME DATA [OPTION...]: enrol on DATA. The options are for our side.
supervised() {
  local space own=$sat/$1
  for space in "${spaces[@]}"; do timed "$space/$1" by_enrolment "$space/$1" "$2" --transform true "${@:3}"; done
  decoded "$sat/unadapted" steps/decode.sh --model "$sat/final.alimdl"
  timed "$own.map" by_map "$own.map" "$2"
  timed "$own.fmllr" by_fmllr "$own.fmllr" "$2" steps/align_fmllr.sh
  timed "$own.basis_fmllr" by_fmllr "$own.basis_fmllr" "$2" steps/align_basis_fmllr.sh
  timed "$own.fmllr_and_map" by_map "$own.fmllr_and_map" "$2" true
  rivals=$sat/unadapted,$own.map,$own.fmllr,$own.basis_fmllr,$own.fmllr_and_map
  for space in "${spaces[@]}"; do rows+=("$1, ${space##*/}" "$rivals" "$space/$1"); done
}

# After `supervised NAME`: the folders of its first space, decoded with nothing of ours.
by_kaldi_alone() {
  local ours=${spaces[0]}/$1
  timed "${ours}_folders" in_own_folders "${ours}_folders" "${ours}_enrol/speakers"
  rows+=("$1, in folders that Kaldi decodes" "$rivals" "${ours}_folders")
}

contest_table() { python3 "$(dirname "${BASH_SOURCE[0]}")/contest.py" "$test" "$sat/graph" "${weights[@]}" "${rows[@]}"; }
