PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint

demo: $(VENV)/installed
	$(BIN)/ctv demo

test: $(VENV)/installed
	$(BIN)/python -m pytest -n auto --maxprocesses 4

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A CPU build of PyTorch is several gigabytes smaller, so take that one if pip's sources offer it.
$(VENV)/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -c "import torch" 2>/dev/null || $(BIN)/python -m pip install -q "torch==2.13.0+cpu" 2>/dev/null || true
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
