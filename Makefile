PYTHON ?= python3
VENV ?= .venv
DEMO_VENV ?= .venv-demo
SCRIPTS = .ci/run $(wildcard kaldi_kev/steps/*.sh tools/*.sh) $(shell find egs -name '*.sh' -not -path '*/exp/*' -type f)

.PHONY: demo test test-main test-k2 kaldi lint clean

demo: $(DEMO_VENV)/installed
	$(DEMO_VENV)/bin/kaldi-kev demo

test: lint test-main test-k2

test-main: $(VENV)/installed kaldi
	$(VENV)/bin/python -m compileall -q kaldi_kev
	$(VENV)/bin/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

test-k2:
	tools/test_k2.sh

kaldi:
	$(PYTHON) tools/get_kaldi.py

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
	touch $@

clean:
	rm -rf $(VENV) $(DEMO_VENV) .venv-k2 .kaldi demo build dist *.egg-info
