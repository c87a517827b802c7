PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# One environment can serve several checkouts; the stamps say which it was last set up for.
STAMP := $(VENV)/.torchepd-$(shell { pwd; cat pyproject.toml; } | cksum | cut -d' ' -f1)

.PHONY: demo test lint

demo: $(STAMP)-base
	$(BIN)/torchepd detect examples/sample.wav

test: $(STAMP)-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(STAMP)-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(STAMP)-base: | $(BIN)/python
	rm -f $(VENV)/.torchepd-*
	$(BIN)/python -m pip install -e .
	touch $@

$(STAMP)-test: | $(BIN)/python
	rm -f $(VENV)/.torchepd-*
	$(BIN)/python -m pip install -e '.[test]'
	touch $(STAMP)-base $@
