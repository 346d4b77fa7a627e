# shellcheck shell=sh
# Put Kaldi's programs on the PATH: those of KALDI_ROOT, a built checkout or a conda prefix, ahead of any already there.
export LC_ALL=C
export OPENBLAS_NUM_THREADS="${OPENBLAS_NUM_THREADS:-1}" # With more, Kaldi's own steps take far longer.
kev_bin=$(command -v kaldi-kev) && kev_bin=${kev_bin%/*}
if [ -n "${KALDI_ROOT:-}" ]; then
  export KALDI_ROOT
  # A conda prefix has a python3 too, which must not hide the one that has kaldi_kev.
  if [ -x "$kev_bin/python3" ]; then PATH=$KALDI_ROOT/bin:$PATH; else PATH=$PATH:$KALDI_ROOT/bin; fi
  PATH=$KALDI_ROOT/tools/openfst/bin:$PATH
fi
PATH=${kev_bin:+$kev_bin:}$PATH
if [ -n "${KALDI_ROOT:-}" ]; then
  for kaldi_bin in "$KALDI_ROOT"/src/*bin; do
    if [ -d "$kaldi_bin" ]; then PATH=$kaldi_bin:$PATH; fi
  done
fi
export PATH="$PWD/utils:$PATH"
