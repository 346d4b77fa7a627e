# shellcheck shell=bash
# Set KALDI_ROOT before running a recipe. Its python3 must be one that has kaldi_kev.
: "${KALDI_ROOT:?set KALDI_ROOT to a built Kaldi}"
export KALDI_ROOT LC_ALL=C
# The package's own folder stays first: where OpenFst is the system's, that folder has a python3 too.
PATH=$PWD/utils:$(dirname "$(command -v kaldi-kev)"):$KALDI_ROOT/tools/openfst/bin:$PATH
# shellcheck source=/dev/null
. "$KALDI_ROOT/tools/config/common_path.sh"
