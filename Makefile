PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed

.PHONY: install run test test-slow lint bench bench-long paper

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

run: $(INSTALLED)
	mkdir -p build
	$(BIN)/xrsolve run inputs/ethylene_dimer.yaml -o build/ethylene_dimer.h5 --force

test: $(INSTALLED)
	$(BIN)/python -m pytest --numprocesses 2 -m "not slow"

test-slow: $(INSTALLED)
	$(BIN)/python -m pytest --numprocesses 2 -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy xrsolve

bench: $(INSTALLED)
	$(BIN)/python benchmarks/against_fci.py be2 be2_cc-pvdz h4_dimer
	$(BIN)/python benchmarks/speed.py fci
	$(BIN)/python benchmarks/scan.py
	$(BIN)/python benchmarks/many_spins.py

bench-long: $(INSTALLED)
	$(BIN)/python benchmarks/speed.py reach
	$(BIN)/python benchmarks/real_bases.py
	$(BIN)/python benchmarks/small_systems.py
	$(BIN)/python benchmarks/random_search.py molecules
	$(BIN)/python benchmarks/random_search.py models
	$(BIN)/python benchmarks/beyond_fci.py
	$(BIN)/python benchmarks/molecules.py
	$(BIN)/python benchmarks/dressing.py speed
	$(BIN)/python benchmarks/dressing.py splittings
	$(BIN)/python benchmarks/dressing.py fission
	$(BIN)/python benchmarks/dressing.py rivals
	$(BIN)/python benchmarks/dressing_rate.py
	$(BIN)/python benchmarks/third_order.py cost
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/trimers.py
	$(BIN)/python benchmarks/aggregates.py expansion
	$(BIN)/python benchmarks/polarization.py response
	$(BIN)/python benchmarks/polarization.py solvent
	$(BIN)/python benchmarks/polarization.py cutoffs
	$(BIN)/python benchmarks/reuse.py
	$(BIN)/python benchmarks/many_fragments.py
	$(BIN)/python benchmarks/orbitals.py
	$(BIN)/python benchmarks/linked.py binaphthyl

paper: $(INSTALLED)
	$(BIN)/python benchmarks/paper.py
