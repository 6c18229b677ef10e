PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all lint docs

demo: $(VENV)/installed
	$(BIN)/ctv demo

test: $(VENV)/installed
	$(BIN)/python $(PYTEST) -m "not exhaustive"

test-all: test
	$(BIN)/python $(PYTEST) -m exhaustive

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
