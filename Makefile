PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := algorithms bids_examples interfaces pipelines reports resources workflows

.PHONY: demo test lint typecheck

$(VENV)/.product: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.tests: $(VENV)/.product
	$(BIN)/python -m pip install --quiet torch==2.13.0 --editable '.[test,train]'
	touch $@

test: $(VENV)/.tests
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

lint: typecheck
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

# mypy cannot follow setuptools' package map, so it reads a folder of links.
typecheck:
	mkdir -p build/typing/smallvessel
	for folder in $(SOURCES); do ln -sfn ../../../$$folder build/typing/smallvessel/$$folder; done
	cd build/typing && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml -p smallvessel
