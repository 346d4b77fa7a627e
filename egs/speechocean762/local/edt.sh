#!/usr/bin/env bash
# The EDT paper's experiment: an adapted EDT model against an unadapted ordinary one of the same size.
# It needs exp/tri1 and lists/dev from run.sh, and writes RESULTS.edt. The paper's whole grid is
#   local/edt.sh --sizes "few many" --eigenvoices "1 5 10 20" --sentences "1 3" --rivals true

# shellcheck disable=SC2034  # contest.sh reads the variables.
nj=2
sizes=many     # few: one Gaussian a leaf; many: those of exp/tri1
eigenvoices=10 # as in the paper's figure for one sentence
sentences=1    # transcribed, for each speaker
gp=true        # also adapt both models by the default method
rivals=false   # also the paper's other systems: MLLR then MAP, eigenvoices of the whole model, and EDT as initialised

# shellcheck source=/dev/null
. ./path.sh && . ./cmd.sh && . utils/parse_options.sh && . "$(dirname "$0")/../../common/contest.sh"
set -euo pipefail
: "${train_cmd:?}"

leaves=$(tree-info exp/tri1/tree | awk '$1 == "num-pdfs" { print $2 }')
test=data/edt_eval weights=(8 14)
decoding=(--nj "$nj" --acwt 0.2)
utils/subset_data_dir.sh --utt-list lists/dev/eval data/dev $test
for count in $sentences; do
  utils/subset_data_dir.sh --utt-list "lists/dev/adapt$count.1" data/dev "data/edt_adapt$count"
done

# adapted TITLE DIR [OPTION...]: enrol with the space in DIR, decode on the graph of $sat, and add the rows.
# As in the paper, only the means move.
adapted() {
  local count own
  for count in $sentences; do
    own=$2/edt_adapt$count
    timed "$own" by_enrolment "$own" "data/edt_adapt$count" --fmllr-update-type none "${@:3}"
    rows+=("$size, $1, $count sent." "$baseline/edt.unadapted" "$own")
  done
}

by_gp() {
  kev/train.sh --cmd "$train_cmd" --nj "$nj" data/train data/lang "$sat" "${sat}_gp"
  adapted "$1, gp" "${sat}_gp"
}

# by_edt TITLE DIR [OPTION...]
by_edt() {
  sat=$2
  kev/train_edt.sh --cmd "$train_cmd" --nj "$nj" --num-threads "$nj" "${@:3}" \
    "$leaves" "$gaussians" data/train data/lang exp/tri1 "$sat"
  utils/mkgraph.sh data/lang "$sat" "$sat/graph"
  models+=("$sat")
  adapted "$1" "$sat"
}

by_rivals() {
  adapted "MLLR then MAP" $baseline --method mllr-map
  kev/train.sh --cmd "$train_cmd" --nj "$nj" --method ev --train-opts \
    "--num-eigenvoices=10 --supervectors=ml --mles-iters=6 --weight-prior=0 --robust=false" \
    data/train data/lang $baseline ${baseline}_ev
  adapted "10 whole eigenvoices" ${baseline}_ev
  by_edt "EDT 10, as initialised" "exp/edt_${size}_first" --edt-opts "--num-iters=0 --regrow=false --num-realignments=0"
}

for size in $sizes; do
  if [ "$size" = few ]; then
    gaussians=$leaves baseline=exp/tri1_few
    steps/train_deltas.sh --cmd "$train_cmd" --cluster-thresh 0 --num-iters 12 --realign-iters "" \
      "$leaves" "$gaussians" data/train data/lang exp/tri1 $baseline
    utils/mkgraph.sh data/lang $baseline $baseline/graph
  else
    gaussians=6000 baseline=exp/tri1
  fi
  sat=$baseline
  decoded $baseline/edt.unadapted steps/decode.sh
  if $gp; then by_gp ordinary; fi
  if $rivals; then by_rivals; fi
  for voices in $eigenvoices; do
    by_edt "EDT $voices" "exp/edt_${size}_$voices" --num-eigenvoices "$voices"
    if $gp; then by_gp "EDT $voices"; fi
  done
done

{
  echo "Phone errors. Kaldi's side is the ordinary model, unadapted."
  contest_table
  for dir in "${models[@]}"; do echo "$dir: $(xargs <"$dir/edt_info")"; done
} | tee RESULTS.edt
