# Each target sets up what it needs in .venv. Only Python 3.11 or later, with pip, has to be there.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet

.PHONY: demo test lint docs notebooks install-check bench replicate coverage gpu-check

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.extra-%: $(VENV)/.package
	$(INSTALL) --editable ".[$*]"
	touch $@

demo: $(VENV)/.package
	$(BIN)/python examples/demo.py

test: $(VENV)/.extra-dev
	$(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.extra-docs $(VENV)/.extra-dev
	$(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 -m manual tests/test_docs.py
	$(BIN)/mkdocs build --strict

# Runs the notebooks. With ARGS=--inplace it stores their new outputs.
notebooks: $(VENV)/.extra-docs
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute $(ARGS) notebooks/*.ipynb

install-check: $(VENV)/.extra-dev
	bash .ci/install-check $(BIN)/python

bench: $(VENV)/.extra-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

replicate: $(VENV)/.package
	$(BIN)/python -m benchmarks.replication $(ARGS)

coverage: $(VENV)/.package
	$(BIN)/python -m benchmarks.coverage $(ARGS)

gpu-check: $(VENV)/.package
	$(BIN)/python -m benchmarks.gpu_check $(ARGS)
