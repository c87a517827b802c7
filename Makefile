PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# One environment can serve several checkouts; the stamps say which it was last set up for.
STAMP := $(VENV)/.torchepd-$(shell { pwd; cat pyproject.toml; } | cksum | cut -d' ' -f1)

.PHONY: demo test lint docs gpu

demo: $(STAMP)-base
	$(BIN)/torchepd detect examples/sample.wav

test: $(STAMP)-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(STAMP)-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(STAMP)-docs
	$(BIN)/python -m sphinx -q -E --fail-on-warning docs build/manual
	@echo "The manual starts at build/manual/index.html"

gpu: $(STAMP)-test $(STAMP)-benchmarks
	$(BIN)/python -m benchmarks.gpu

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(STAMP)-base: | $(BIN)/python
	rm -f $(VENV)/.torchepd-*
	$(BIN)/python -m pip install -e .
	touch $@

$(STAMP)-test $(STAMP)-docs $(STAMP)-benchmarks: $(STAMP)-%: $(STAMP)-base
	$(BIN)/python -m pip install -e '.[$*]'
	touch $@
