PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := algorithms bids_examples interfaces pipelines reports resources workflows
DEMO := $(BIN)/smallvessel demo/bids demo/out

.PHONY: demo test quick lint typecheck layers links

$(VENV)/.product: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.tests: $(VENV)/.product
	$(BIN)/python -m pip install --quiet torch==2.13.0 --editable '.[test,train]'
	touch $@

# Every pipeline and level, on a simulated study. --sloppy makes it quick; leave it out for real work.
demo: $(VENV)/.product
	test -f demo/bids/participants.tsv || $(BIN)/smallvessel-tools example demo/bids
	$(DEMO) harmonize --sloppy --site-column site --reference-site A --controls 'group == control'
	$(DEMO) participant --sloppy --harmonization demo/out/harmonization
	$(DEMO) group --sloppy --permutations 200 --model '. ~ group + age'

test: $(VENV)/.tests
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

quick: $(VENV)/.tests
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m 'not slow'

lint: typecheck layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

typecheck: links
	cd build/typing && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml -p smallvessel

layers: links
	cd build/typing && $(abspath $(BIN))/lint-imports ../../pyproject.toml

# mypy and import-linter cannot follow setuptools' package map, so they read a folder of links.
links:
	mkdir -p build/typing/smallvessel
	for folder in $(SOURCES); do ln -sfn ../../../$$folder build/typing/smallvessel/$$folder; done
	ln -sf ../../../api/__init__.py build/typing/smallvessel/
