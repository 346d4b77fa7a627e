PYTHON ?= python3
VENV ?= .venv
DEMO_VENV ?= .venv-demo
LHOTSE_VENV ?= .venv-lhotse
SCRIPTS = .ci/run $(wildcard kaldi_kev/steps/*.sh tools/*/*.sh) $(shell find egs -name '*.sh' -not -path '*/exp/*' -type f)
PYTEST = -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

.PHONY: demo test test-all test-slow test-lhotse test-k2 kaldi lint clean

demo: $(DEMO_VENV)/installed
	$(DEMO_VENV)/bin/kaldi-kev demo

test: $(VENV)/installed kaldi
	$(VENV)/bin/python $(PYTEST) -m 'not slow and not lhotse'

test-all: test-k2 test-lhotse test lint test-slow

test-slow: $(VENV)/installed kaldi
	$(VENV)/bin/python $(PYTEST) -m 'slow and not lhotse'

test-lhotse: $(LHOTSE_VENV)/installed kaldi
	$(LHOTSE_VENV)/bin/python -m pytest -m lhotse

test-k2:
	tools/dev/test_k2.sh

kaldi:
	$(PYTHON) tools/dev/get_kaldi.py

lint: $(VENV)/installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/shellcheck -x $(SCRIPTS)

$(DEMO_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(DEMO_VENV)
	$(DEMO_VENV)/bin/pip install --quiet --editable '.[demo]'
	touch $@

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --editable '.[test]'
	$(VENV)/bin/python -m compileall -q kaldi_kev
	touch $@

# lhotse brings torch, which takes gigabytes.
$(LHOTSE_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(LHOTSE_VENV)
	$(LHOTSE_VENV)/bin/pip install --quiet --no-compile --editable '.[test,lhotse]' torch==2.13.0
	touch $@

clean:
	rm -rf $(VENV) $(DEMO_VENV) $(LHOTSE_VENV) .venv-k2 .kaldi demo build dist *.egg-info
