# Every target makes what it needs in .venv first. ARGS passes arguments on:
#   make train ARGS="model=mlp seed=1"
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11; do \
	$$p -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null \
	&& echo $$p && break; done)
CONSTRAINTS ?= constraints.txt
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint $(CONSTRAINTS) --editable

.PHONY: train test lint docs bench reproduce

train: .venv/has-core
	$(BIN)/python scripts/train.py env=portfolio oce=mv $(ARGS)

test: .venv/has-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build $(ARGS)
	@echo "Open build/site/index.html in a browser."

bench: .venv/has-bench
	$(BIN)/ctrsq bench race $(if $(device),--device $(device)) $(ARGS)

reproduce: .venv/has-core
	$(BIN)/ctrsq reproduce $(ARGS)

$(BIN)/python:
	@test -n "$(PYTHON)" || { echo "ctrsq needs Python 3.11 to 3.13: make PYTHON=..."; exit 1; }
	$(PYTHON) -m venv .venv

.venv/has-core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/has-dev .venv/has-docs .venv/has-bench: .venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	@touch $@ .venv/has-core
