#!/usr/bin/env bash
# Enrol speakers from transcribed speech, and write a model for each.
#
# Usage: kev/adapt.sh [options] <data> <lang> <src-dir> <dir>
#  e.g.: kev/adapt.sh data/enrol data/lang exp/tri1_kev exp/tri1_kev/enrol
#
# <src-dir> comes from kev/train.sh; any other experiment folder is adapted without a space.
# <dir>/models.scp is the table for kev/decode.sh --models-dir <dir>, and for gmm-latgen-map.

# Options.
cmd=run.pl           # how to run jobs
nj=4                 # number of jobs; the result does not depend on it
stage=0              # round N aligns at stage 2N-2 and adapts at stage 2N-1
method=              # by default that of the space, else gp
adapt_opts=          # more options for kaldi-kev adapt
use_space=true       # false ignores the space in <src-dir>
num_iters=1          # rounds; later ones align with the adapted models
transform_dir=       # fMLLR transforms of <data>, to adapt on top of
whole_models=false   # also write <dir>/speakers/<speaker>/final.mdl
beam=200             # alignment beam, wide because new speakers fit badly
num_threads=1        # threads in each job

# shellcheck source=kaldi_kev/steps/common.sh
. "$(dirname "$0")/common.sh"
if [ "${1:-}" = --help ]; then usage 0; fi
echo "$0 $*"
# shellcheck source=/dev/null
. parse_options.sh || exit 1
begin $# 4
data=$1 lang=$2 src_dir=$3 dir=${4%/}

require "$data/text" "$lang"/{L.fst,words.txt,oov.int,phones/disambig.int} "$src_dir/tree"
same_phones "$lang/phones.txt" "$src_dir/phones.txt"
prepare "$lang" "$src_dir"
use_features "$src_dir" "$transform_dir"
use_model "$src_dir"
use_method "$lang/phones/silence.csl"
split_data --needs-text=true
exported+=(lang src_dir beam round nj)

transcripts() {
  awk -v oov="$(words_of "$lang/oov.int")" '
    { sub(/\r$/, "") }
    FILENAME == ARGV[1] { number[$1] = $2; next }
    {
      for (i = 2; i <= NF; i++) {
        if (!($i in number)) print "WARNING (kev/adapt.sh) " $1 ": " $i " is not in words.txt" > "/dev/stderr"
        $i = ($i in number) ? number[$i] : oov
      }
      print
    }' "$lang/words.txt" "$split/text"
}

graphs() {
  transcripts | compile-train-graphs --transition-scale=1.0 --self-loop-scale=0.1 \
    "--read-disambig-syms=$lang/phones/disambig.int" "$src_dir/tree" "$model" "$lang/L.fst" ark:- ark:-
}

# Status 1 with no output means that nothing could be aligned, which the next stage deals with.
aligner() { "$@" >"$dir/ali.$job" || { [ $? -eq 1 ] && [ ! -s "$dir/ali.$job" ]; }; }

align() {
  if [ "$round" -eq 1 ]; then
    graphs | aligner gmm-align-compiled --transition-scale=0 --self-loop-scale=0 --acoustic-scale=0.1 \
      "--beam=$beam" "$model" ark:- "$(from features)" ark:-
  else
    features | aligner gmm-latgen-map "--utt2spk=ark:$split/utt2key" --acoustic-scale=0.1 "--beam=$beam" \
      --lattice-beam=0.5 --allow-partial=false "$model" "scp:$dir/models.$job.scp" "$(from graphs)" \
      ark:- ark:/dev/null ark:/dev/null ark:-
  fi
  gzip -nc "$dir/ali.$job" >"$dir/ali.$job.gz.part"
  rm "$dir/ali.$job"
  landed "$dir/ali.$job.gz"
}

adapt() {
  case " ${adapt_args[*]}" in *" --space="*) adapt_args+=("--write-weights=ark,t:$dir/weights.$job") ;; esac
  "$kev" adapt "${adapt_args[@]}" --input=ali "--spk2utt=ark:$split/key2utt" \
    "$model" "$(from features)" "ark:$dir/ali.$job.gz" "ark,scp:$dir/models.$job.ark,$dir/models.$job.scp"
}

whole() { "$kev" copy-models --output=mdl "$model" "scp:$dir/models.scp" "$dir/speakers"; }

rm -f "$dir/models.scp"
if [ "$stage" -le 0 ]; then rm -f "$dir"/weights.*; fi
for round in $(seq "$num_iters"); do
  if [ "$stage" -le $((2 * round - 2)) ]; then
    note "round $round: aligning"
    run_jobs "align_$round" align
  fi
  if [ "$stage" -le $((2 * round - 1)) ]; then
    note "round $round: adapting"
    run_jobs "adapt_$round" adapt
    refuse_idle "adapt_$round" "$dir"/models.*
  fi
done
job_files "$dir" models. .scp
keep "$dir/base.mdl" cat "$model"
keep "$dir/models.scp" cat "${parts[@]}"
if $whole_models; then run_jobs whole_models whole 1; fi
note "done: $dir/models.scp"
