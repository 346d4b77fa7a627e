# shellcheck shell=bash
# Find out whether a recipe can run. Nothing here writes anything.

# shellcheck disable=SC2154  # nj, corpus and the like are set by run.sh.

check_options() {
  [[ $nj =~ ^[1-9][0-9]*$ ]] || fail "--nj $nj: not allowed; give a whole number above 0"
  [[ $stage =~ ^-?[0-9]+$ ]] || fail "--stage $stage: not allowed; give a whole number"
  [[ -n $train_cmd && -n $decode_cmd ]] || fail "--train-cmd or --decode-cmd is empty; give run.pl or the like"
  if [ "$stage" -gt 0 ]; then
    [ -d data/lang ] || fail "--stage $stage: there is no data/lang from an earlier run; start at --stage 0"
  elif [ -n "$corpus" ]; then
    [[ -d $corpus || (-f $corpus && -n ${sha256:-}) ]] || fail "--corpus $corpus: not a folder; give the top folder of the corpus"
  elif [[ ! -d downloads/corpus && -z ${sha256:-} ]]; then # A corpus with a checksum comes as a zip, and not by git.
    command -v git >/dev/null || fail "git is needed to download the corpus; install it, or give --corpus"
  fi
}

# One program from each of Kaldi's folders that the recipes use, and from OpenFst.
check_programs() {
  local program missing=
  [[ -z ${KALDI_ROOT:-} || -d $KALDI_ROOT ]] ||
    fail "KALDI_ROOT=$KALDI_ROOT: not a folder; set it to a checkout of Kaldi or a conda prefix"
  for program in ali-to-post compute-mfcc-feats fsttablecompose gmm-est lattice-best-path fstcompile; do
    command -v $program >/dev/null || missing+=" $program"
  done
  [ -z "$missing" ] || fail "Kaldi's programs are neither in KALDI_ROOT (${KALDI_ROOT:-not set}) nor on the PATH:$missing.
Set KALDI_ROOT to a built Kaldi, or install them:
  micromamba create -y -p DIR -c conda-forge 'kaldi=*=cpu*' && export PATH=\$PATH:DIR/bin"
  command -v perl >/dev/null || fail "Kaldi's scripts need perl; install it"
}

# Each of steps/ and utils/ is here already, or can be linked from KALDI_ROOT.
check_scripts() {
  local script folder
  for script in steps/train_mono.sh utils/parse_options.sh; do
    folder=${script%/*}
    if [ -e "$folder" ]; then
      [ -f $script ] || fail "$folder is not Kaldi's: there is no $script; move it away, and run again"
    elif [[ -z ${KALDI_ROOT:-} || ! -f $KALDI_ROOT/egs/wsj/s5/$script ]]; then
      fail "Kaldi's scripts are neither here, as $folder/, nor in egs/wsj/s5 of KALDI_ROOT (${KALDI_ROOT:-not set}).
A conda package has none. They need no building: keep the programs on the PATH, after Python's, and
  git clone --depth 1 https://github.com/kaldi-asr/kaldi DIR && export KALDI_ROOT=DIR"
    fi
  done
}

# check_python EXTRA MODULE...: the package is installed with that extra, which brings those modules.
check_python() {
  local module remedy="activate an environment with pip install 'kaldi_kev[$1]'"
  command -v kaldi-kev >/dev/null || fail "kaldi-kev is not on the PATH; $remedy"
  for module in kaldi_kev "${@:2}"; do
    python3 -c 'import importlib.util, sys; sys.exit(not importlib.util.find_spec(sys.argv[1]))' "$module" ||
      fail "$(command -v python3) has no module $module; $remedy"
  done
}
