# shellcheck shell=bash
# What the recipes share. A run.sh sets its options and then sources this, which reads them, checks that the recipe
# can run, and only then links Kaldi's scripts and our steps.

# shellcheck disable=SC2154  # nj, corpus and the like are set by run.sh.

# shellcheck source=/dev/null
. ./cmd.sh && . ../common/options.sh && . ../common/checks.sh || exit 1
read_options "$@"
# shellcheck source=/dev/null
. ./path.sh
set -euo pipefail
check_options
# shellcheck source=/dev/null
if [ -f local/checks.sh ]; then . local/checks.sh; fi
check_programs
check_python host kaldi_decoder kaldialign
if ${needs_scripts:-true}; then
  check_scripts
  for folder in steps utils; do
    if [ ! -e $folder ]; then ln -sfn "$KALDI_ROOT/egs/wsj/s5/$folder" $folder; fi # -f, for a dead link
  done
  kaldi-kev link
fi
export PYTHONPATH=$PWD/../common${PYTHONPATH:+:$PYTHONPATH}

# Run a function of Kaldi programs without their line for each speaker.
quietly() { "$@" 2> >(grep -v '^LOG' >&2); }

# Without --corpus, clone it from --url.
obtain_corpus() {
  if [ -n "$corpus" ]; then return; fi
  corpus=downloads/corpus
  if [ ! -d $corpus ]; then
    rm -rf $corpus.part
    git clone --depth 1 "$url" $corpus.part
    mv $corpus.part $corpus
  fi
}

# MFCCs for each named data folder. With --peak, the energy is taken less the utterance's peak.
make_features() {
  local peak=false part
  if [ "$1" = --peak ]; then peak=true && shift; fi
  for part in "$@"; do
    steps/make_mfcc.sh --cmd "$train_cmd" --nj "$nj" "data/$part" "exp/make_mfcc/$part" mfcc
    if $peak; then
      copy-feats "scp:data/$part/feats.scp" ark,t:- | python3 ../common/normalise_energy.py |
        copy-feats ark:- "ark,scp:$PWD/mfcc/$part.ark,mfcc/$part.scp"
      mv "mfcc/$part.scp" "data/$part/feats.scp"
    fi
    steps/compute_cmvn_stats.sh "data/$part" "exp/make_mfcc/$part" mfcc
  done
}

# data/lang, from data/local/{dict,grammar.txt} and, if there is one, data/local/states.
make_lang() {
  rm -rf data/lang data/local/lang data/local/dict/lexiconp.txt
  utils/prepare_lang.sh "$@" data/local/dict "<sil>" data/local/lang data/lang
  if [ -f data/local/states ]; then
    python3 ../common/topology.py data/local/states data/lang/phones.txt >data/lang/topo
  fi
  fstcompile --isymbols=data/lang/words.txt --osymbols=data/lang/words.txt data/local/grammar.txt |
    fstarcsort --sort_type=ilabel >data/lang/G.fst
}

# exp/mono, on unnormalised static features, with this many Gaussians in all.
# With --power 1 those beyond one a state go to silence, which has by far the most frames.
train_whole_words() {
  steps/train_mono.sh --cmd "$train_cmd" --nj "$nj" --totgauss "$1" --power 1 --delta-opts --delta-order=0 \
    --cmvn-opts "--norm-means=false --norm-vars=false" --num-iters 30 --max-iter-inc 20 --boost-silence 1.25 \
    --initial-beam 20 --regular-beam 20 --retry-beam 100 data/train data/lang exp/mono
  utils/mkgraph.sh data/lang exp/mono exp/mono/graph
}

# exp/mono, then exp/tri1 with these numbers of leaves and Gaussians.
train_triphones() {
  steps/train_mono.sh --cmd "$train_cmd" --nj "$nj" --num-iters 25 --max-iter-inc 18 data/train data/lang exp/mono
  steps/train_deltas.sh --cmd "$train_cmd" "$1" "$2" data/train data/lang exp/mono exp/tri1
  utils/mkgraph.sh data/lang exp/tri1 exp/tri1/graph
}

# After exp/tri1: exp/tri2 with LDA and MLLT, and the SAT system exp/tri3, with these numbers of leaves and Gaussians.
train_sat() {
  steps/train_lda_mllt.sh --cmd "$train_cmd" --splice-opts "--left-context=3 --right-context=3" \
    "$1" "$2" data/train data/lang exp/tri1 exp/tri2
  steps/train_sat.sh --cmd "$train_cmd" "$1" "$2" data/train data/lang exp/tri2 exp/tri3
  utils/mkgraph.sh data/lang exp/tri3 exp/tri3/graph
}

# Print the features of data folder $1 as the delta system $2 sees them.
delta_features() {
  # shellcheck disable=SC2046  # Each file holds several options, or none.
  apply-cmvn $(cat "$2/cmvn_opts") "--utt2spk=ark:$1/utt2spk" "scp:$1/cmvn.scp" "scp:$1/feats.scp" ark:- |
    add-deltas $(cat "$2/delta_opts" 2>/dev/null) ark:- ark:-
}

# kaldi/feats.scp, kaldi/fmllr.basis and kaldi/dev.ali.gz, for system $1 and data $2.
# Only the utterances on the remaining arguments' lists are aligned.
prepare_baselines() {
  local exp=$1 data=$2 dir=kaldi silence
  silence=$(cat data/lang/phones/silence.csl)
  mkdir -p "$dir"
  delta_features "$data" "$exp" | copy-feats ark:- "ark,scp:$dir/feats.ark,$dir/feats.scp"
  sort -u "${@:3}" >"$dir/adaptation_utterances"
  utils/subset_data_dir.sh --utt-list "$dir/adaptation_utterances" "$data" "$dir/data"
  steps/align_si.sh --cmd "$train_cmd" --nj "$nj" --retry-beam 200 "$dir/data" data/lang "$exp" "$dir/ali"
  gunzip -c "$dir"/ali/ali.*.gz | copy-int-vector ark:- ark:- | gzip -n >"$dir/dev.ali.gz"
  gunzip -c "$exp"/ali.*.gz | ali-to-post ark:- ark:- |
    weight-silence-post 0.01 "$silence" "$exp/final.mdl" ark:- "ark:$dir/train.post"
  delta_features data/train "$exp" |
    gmm-basis-fmllr-accs "$exp/final.mdl" ark:- "ark:$dir/train.post" "$dir/basis.acc"
  gmm-basis-fmllr-training "$exp/final.mdl" "$dir/fmllr.basis" "$dir/basis.acc"
  rm "$dir/train.post"
}

# Kaldi's transforms for one list: estimate_transforms EXP DATA LIST ALIGNMENTS.gz NAME
estimate_transforms() {
  local model=$1/final.mdl dir=kaldi
  local speakers=--spk2utt=ark:$dir/$5.spk2utt
  utils/filter_scp.pl "$3" "$2/utt2spk" | utils/utt2spk_to_spk2utt.pl >"$dir/$5.spk2utt"
  gunzip -c "$4" | ali-to-post ark:- ark:- |
    weight-silence-post 0.01 "$(cat data/lang/phones/silence.csl)" "$model" ark:- "ark:$dir/post"
  set -- "scp:$dir/feats.scp" "ark:$dir/post" "$5"
  gmm-est-basis-fmllr "$speakers" "$model" "$dir/fmllr.basis" "$1" "$2" "ark:$dir/basis_fmllr.$3.trans"
  gmm-est-fmllr "$speakers" "$model" "$1" "$2" "ark:$dir/fmllr.$3.trans"
}

# Kaldi's own adaptation of system $1 on each of lists/dev, given the decoder's options after it.
run_baselines() {
  local exp=$1 list
  prepare_baselines "$exp" data/dev lists/dev/adapt*
  for list in lists/dev/adapt*; do
    estimate_transforms "$exp" data/dev "$list" kaldi/dev.ali.gz "${list##*/}"
  done
  utils/filter_scp.pl lists/dev/eval kaldi/feats.scp |
    gmm-decode-faster "${@:2}" "$exp/final.mdl" "$exp/graph/HCLG.fst" scp:- ark:/dev/null ark:- |
    gzip -n >kaldi/eval_pass1.ali.gz
  estimate_transforms "$exp" data/dev lists/dev/eval kaldi/eval_pass1.ali.gz unsupervised
}

# Score $methods beside Kaldi's, into RESULTS and exp/report: compare EXP TITLE [DECODER-OPTION ...]
compare() {
  kaldi-kev evaluate --nj="$nj" --methods="$methods" --train-data=data/train --ali=ark:kaldi/dev.ali.gz \
    --transforms=kaldi --unsupervised --output-dir=exp/report --title="$2" "${@:3}" \
    "$1" data/dev lists/dev/eval lists/dev/adapt*
  { printf '%s: the output of run.sh. The report is in exp/report.\n\n' "$2" && cat exp/report/results.txt; } >RESULTS
}
