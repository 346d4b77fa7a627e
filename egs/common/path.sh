# shellcheck shell=bash
# Set KALDI_ROOT before running a recipe. Its python3 must be one that has kaldi_kev.
: "${KALDI_ROOT:?set KALDI_ROOT to a built Kaldi}"
export KALDI_ROOT LC_ALL=C
export PATH=$PWD/utils:$KALDI_ROOT/tools/openfst/bin:$PATH
# shellcheck source=/dev/null
. "$KALDI_ROOT/tools/config/common_path.sh"
