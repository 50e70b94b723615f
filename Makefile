PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PINS := constraints.txt
# Python compiles the few modules that are imported when it needs them, which is far quicker.
INSTALL = $(BIN)/pip install --no-compile --disable-pip-version-check --constraint $(PINS)
TEST = OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: install evaluate train kernels test lint docs figures bench floors

install: $(VENV)/installed

# PyTorch goes first, so that no other package chooses its version.
$(VENV)/torch:
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(INSTALL) torch==2.13.0
	touch $@

# What the commands need. The tools for working on torchchan come with the next target.
$(VENV)/commands: pyproject.toml $(PINS) | $(VENV)/torch
	$(INSTALL) --editable ".[files]"
	@echo "Installed. The first run compiles the kernel, and is silent for a minute or two."
	touch $@

$(VENV)/installed: pyproject.toml $(PINS) | $(VENV)/torch
	$(INSTALL) --quiet --editable ".[files,cluster,sionna,dev,docs]"
	touch $(VENV)/commands $@

evaluate: $(VENV)/commands
	$(BIN)/python evaluate.py estimator=imm $(ARGS)

train: $(VENV)/commands
	$(BIN)/python train.py $(ARGS)

kernels: install
	$(BIN)/python scripts/compile_kernels.py

# Without the kernels on disk, every worker would compile all of them.
test: kernels
	$(TEST) $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

figures: install
	$(BIN)/python scripts/draw_figures.py $(ARGS)

bench: install
	$(INSTALL) --quiet --editable ".[bench]"
	$(BIN)/python -m benchmarks $(ARGS)

# The tests on the oldest releases that pyproject.toml allows, PyTorch apart.
floors: VENV := .venv-floors
floors: BIN := .venv-floors/bin
floors: PINS := .venv-floors/floors.txt
floors: export NUMBA_CACHE_DIR := $(CURDIR)/.venv-floors/kernels
floors:
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python scripts/floors.py > $(PINS)
	$(INSTALL) --quiet torch==2.13.0
	$(INSTALL) --quiet --editable ".[files,cluster,test]"
	$(BIN)/python scripts/compile_kernels.py
	$(TEST) $(ARGS)
