PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -n auto --maxprocesses 4 --dist worksteal
# pytest's arguments for test-newest and test-lowest, as in: make test-newest TESTS="tests/io -k tiff"
TESTS ?= -m "not exhaustive"
NEWEST_PYTHON ?= $(shell $(PYTHON) .ci/find_python.py newest)
OLDEST_PYTHON ?= $(shell $(PYTHON) .ci/find_python.py oldest)
# All that ctv_torch.io and its tests import. PyTorch is not among it.
FILE_PACKAGES := hypothesis imagecodecs numpy pillow pytest scikit-image tifffile

.PHONY: demo test test-all test-newest test-newest-files test-lowest lint docs

demo: $(VENV)/installed
	$(BIN)/ctv demo

test: $(VENV)/installed
	$(BIN)/python $(PYTEST) -m "not exhaustive"

test-all: test
	$(BIN)/python $(PYTEST) -m exhaustive

test-newest: $(VENV)-newest/installed
	$(VENV)-newest/bin/python $(PYTEST) $(TESTS)

test-newest-files: $(VENV)-newest-files/installed
	$(VENV)-newest-files/bin/python -m pytest --confcutdir tests/io tests/io

test-lowest: $(VENV)-lowest/installed
	$(VENV)-lowest/bin/python $(PYTEST) $(TESTS)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

$(VENV)/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@

$(VENV)-newest/installed: pyproject.toml
	test -x $(@D)/bin/python || "$(NEWEST_PYTHON)" -m venv $(@D)
	$(@D)/bin/python -m pip install -q --upgrade --upgrade-strategy eager -e ".[dev]"
	touch $@

$(VENV)-newest-files/installed: pyproject.toml
	test -x $(@D)/bin/python || "$(NEWEST_PYTHON)" -m venv $(@D)
	$(@D)/bin/python -m pip install -q --upgrade $(FILE_PACKAGES)
	touch $@

$(VENV)-lowest/installed: pyproject.toml
	test -x $(@D)/bin/python || "$(OLDEST_PYTHON)" -m venv $(@D)
	$(@D)/bin/python .ci/lower_bounds.py > $(@D)/bounds.txt
	$(@D)/bin/python -m pip install -q -c $(@D)/bounds.txt -e ".[dev]"
	touch $@
