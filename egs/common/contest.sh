# shellcheck shell=bash
# Our steps beside Kaldi's on a SAT system, each timed as a whole. A run.sh sources this.
# It needs $sat (the system), $space (its folder from kev/train.sh), $test (data), $weights (the first and the last
# language weight to try) and the array $decoding.

# shellcheck disable=SC2154

export OPENBLAS_NUM_THREADS=1 # Our steps set it themselves, so without this the times would flatter us.

# timed DIR COMMAND...: add the command's processor seconds to DIR.cpu. With a cluster's --cmd they are not seen.
timed() {
  local TIMEFORMAT='%U %S'
  { time "${@:2}" 2>&3; } 3>&2 2>>"$1.cpu"
}

# decoded DIR STEP [OPTION...]: decode $test into DIR.
decoded() { timed "$1" "${@:2}" "${decoding[@]}" --skip-scoring true "$sat/graph" "$test" "$1"; }

unsupervised() {
  rm -f "$sat/fmllr.cpu" "$space/decode.cpu"
  decoded "$sat/fmllr" steps/decode_fmllr.sh
  decoded "$space/decode" kev/decode.sh
  rows+=(unsupervised "$sat/fmllr" "$space/decode")
}

# After `unsupervised`, whose decode by Kaldi it shares.
without_space() {
  rm -f "$space/no_space.cpu"
  decoded "$space/no_space" kev/decode.sh --use-space false
  rows+=("unsupervised, no space" "$sat/fmllr" "$space/no_space")
}

# Each utterance is a speaker for adaptation, and keeps its real speaker's mean normalisation.
by_utterance() {
  local speakers=$test test=${test}_utt
  rm -rf "$test" "$sat/by_utt.cpu" "$space/by_utt.cpu" && mkdir "$test"
  cp "$speakers"/{feats.scp,text} "$test"
  sed 's/ .*//; s/.*/& &/' "$speakers/utt2spk" | tee "$test/utt2spk" >"$test/spk2utt"
  utils/apply_map.pl -f 2 "$speakers/cmvn.scp" <"$speakers/utt2spk" >"$test/cmvn.scp"
  decoded "$sat/by_utt" steps/decode_basis_fmllr.sh
  decoded "$space/by_utt" kev/decode.sh
  rows+=("unsupervised, by utterance" "$sat/by_utt" "$space/by_utt")
}

# in_own_folders DIR FOLDERS [STEP]: Kaldi alone decodes each speaker of $test in their folder. DIR gets the lattices.
in_own_folders() {
  local speaker job=0 own=$1/speaker
  rm -rf "$1" && mkdir -p "$1"
  while read -r speaker _; do
    utils/subset_data_dir.sh --spk-list <(echo "$speaker") "$test" "$own"
    timed "$1" "${3:-steps/decode.sh}" "${decoding[@]}" --nj 1 --skip-scoring true "$sat/graph" "$own" "$2/$speaker/decode"
    mv "$2/$speaker/decode/lat.1.gz" "$1/lat.$((++job)).gz"
    rm -r "$own"
  done <"$test/spk2utt"
}

# supervised NAME DATA ALIGN-STEP: enrol on DATA. Kaldi's side is that step, then steps/decode.sh.
supervised() {
  local theirs=$sat/$1 ours=$space/$1
  rm -f "$theirs.cpu" "$ours.cpu"
  timed "$theirs" "$3" --nj "$nj" --beam 200 --retry-beam 400 "$2" data/lang "$sat" "${theirs}_ali"
  decoded "$theirs" steps/decode.sh --transform-dir "${theirs}_ali"
  timed "$ours" kev/adapt.sh --nj "$nj" --transform true "$2" data/lang "$space" "${ours}_enrol"
  cp "$ours.cpu" "${ours}_folders.cpu"
  decoded "$ours" kev/decode.sh --models-dir "${ours}_enrol"
  in_own_folders "${ours}_folders" "${ours}_enrol/speakers"
  rows+=("$1, against ${3##*/}" "$theirs" "$ours" "  the same, by folders that Kaldi decodes" "$theirs" "${ours}_folders")
}

rows=()
contest_table() { python3 "$(dirname "${BASH_SOURCE[0]}")/contest.py" "$test" "$sat/graph" "${weights[@]}" "${rows[@]}"; }
