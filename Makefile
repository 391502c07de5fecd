PYTHON ?= python3
BIN := .venv/bin
# Each demo gets a folder of its own, so that none overwrites another.
RUN ?= runs/euler1d-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test test-slow lint docs

demo: .venv/library
	$(BIN)/python -m experiments.euler1d --out $(RUN) $(ARGS)

test: .venv/dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m 'not slow' $(ARGS)

test-slow: .venv/dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/python -m mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/library: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

# Needs gfortran. With it, the tests that run Clawpack are not skipped.
.venv/clawpack: .venv/dev
	$(BIN)/python -m pip install --quiet --editable '.[clawpack]'
	touch $@
