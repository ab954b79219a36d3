PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest

.PHONY: run test test-slow test-lowest lint docs clean

run: $(VENV)/installed
	$(BIN)/clsebayes compare --out results

# One thread a worker: the tests already fill the cores.
THREADS := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := pytest -n auto --maxprocesses 4 --dist loadfile

test: $(VENV)/installed-test
	$(THREADS) $(BIN)/$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/installed-test
	$(THREADS) $(BIN)/$(PYTEST) -m slow $(ARGS)

# Between them these use every dependency.
SHORT := tests/promises/test_saved_results.py tests/comparison/test_saving.py tests/reporting \
	tests/data tests/qpcr/reading tests/studies/execution/test_study_shipping.py \
	tests/cli/test_commands.py tests/test_docstrings.py

test-lowest: $(LOWEST)/installed-lowest
	$(THREADS) $(LOWEST)/bin/$(PYTEST) $(SHORT) $(ARGS)

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy clsebayes

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

clean:
	rm -rf $(VENV) $(LOWEST) results site

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "clsebayes needs Python 3.11 or newer: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@

$(LOWEST)/installed-lowest: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --disable-pip-version-check --no-compile --constraint $(LOWEST)/pins.txt --editable '.[test]'
	@touch $@
