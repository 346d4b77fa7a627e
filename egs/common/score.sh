#!/usr/bin/env bash
# Score lattices at each language-model weight: score.sh [options] <data> <graph> <decode-dir>

cmd=run.pl
min_lmwt=7
max_lmwt=50

# shellcheck source=/dev/null
. ./path.sh && . parse_options.sh
set -euo pipefail
data=$1 graph=$2 dir=$3

mkdir -p "$dir/scoring"
sed 's/ <sil>//g' "$data/text" >"$dir/scoring/reference"
cat >"$dir/scoring/one.sh" <<'SCRIPT'
set -euo pipefail
gunzip -c "$2"/lat.*.gz | lattice-best-path "--lm-scale=$3" ark:- ark,t:- |
  utils/int2sym.pl -f 2- "$1/words.txt" | sed 's/ <sil>//g' |
  compute-wer --text --mode=all "ark:$2/scoring/reference" ark:- >"$2/wer_$3"
SCRIPT
$cmd "LMWT=$min_lmwt:$max_lmwt" "$dir/scoring/LMWT.log" bash "$dir/scoring/one.sh" "$graph" "$dir" LMWT
