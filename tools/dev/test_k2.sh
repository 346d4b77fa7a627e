#!/usr/bin/env bash
# Make an environment that has k2, and run the k2 tests in it: tools/dev/test_k2.sh [VENV]
# k2 1.23.4 needs Python 3.11, torch 1.13.1 and NumPy 1 (3.5 GB), which the other tests cannot share.
set -euo pipefail
cd "$(dirname "$0")/../.."
venv=${1:-.venv-k2} python=${K2_PYTHON:-python3.11}

if [ "$(uname -sm)" != "Linux x86_64" ] || ! "$python" -c '' 2>/dev/null; then
  echo "Skipped the k2 tests: they need Linux on x86_64, and python3.11 on the PATH or in K2_PYTHON"
  exit 0
fi

if [ ! -f "$venv/installed" ]; then
  "$python" -m venv "$venv"
  "$venv/bin/pip" install --quiet --editable '.[k2,demo]' pytest
  # All of k2's wheels claim to suit any Python, and pip would take the one built for 3.9.
  "$venv/bin/pip" download --quiet --dest "$venv/wheels" --implementation 1 --python-version 1 --abi none \
    --platform any --ignore-requires-python --only-binary :all: --no-deps k2==1.23.4
  mv "$venv/wheels/k2-1.23.4-py3.11-none-any.whl" "$venv/wheels/k2-1.23.4-py3-none-any.whl"
  "$venv/bin/pip" install --quiet --no-deps "$venv/wheels/k2-1.23.4-py3-none-any.whl"
  touch "$venv/installed"
fi
"$venv/bin/python" -c 'import k2'
"$venv/bin/python" -m pytest tests/audio/aligner/test_forward_backward.py
