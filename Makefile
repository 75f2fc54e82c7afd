# Each target sets up what it needs in a local virtual environment.
# --no-compile: most modules of the dependencies are never imported, and need no bytecode.
# The others get it at their first use, or every process would start three times as slowly.
unexport PYTHONDONTWRITEBYTECODE
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo demo-alarms test test-deep lint docs

demo: $(VENV)/.base
	$(BIN)/streamgmm demo

demo-alarms: $(VENV)/.base
	$(BIN)/streamgmm demo --sensors

test: $(VENV)/.test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

test-deep: $(VENV)/.test
	HYPOTHESIS_PROFILE=deep $(BIN)/pytest --numprocesses auto -m hypothesis

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site
	@echo "The manual is at build/site/index.html"

$(VENV)/.base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
