PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: setup test lint

setup: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

test: setup
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

# mypy sees the package as the wheel lays it out, with the top-level folders inside it.
lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typecheck && mkdir -p build/typecheck
	cp -Rp src/jpegmend build/typecheck/ && cp -Rp conf data_prep experiments build/typecheck/jpegmend/
	$(BIN)/mypy build/typecheck/jpegmend

.PHONY: demo bench

# One picture of every stage. The README's: ARGS='--before-after -o docs/before-after.jpg'
demo: setup
	$(BIN)/python -m jpegmend.experiments.demo $(ARGS)

# Speed and memory beside their targets. ARGS: parts and options, see --help.
bench: setup
	$(BIN)/python -m jpegmend.experiments.benchmarks $(ARGS)

.PHONY: fuzz

# A bounded run of mutated files through every parser. ARGS: see --help.
fuzz: setup
	OMP_NUM_THREADS=1 $(BIN)/python tests/fuzzing.py $(ARGS)

.PHONY: reproduce-tables

# Prepares, trains and evaluates what the tables still lack. ARGS: Hydra overrides.
# The folders travel in the environment, so that the shell leaves their names alone.
PROFILE ?= quick
export DATA TEST_DATA RUNS
reproduce-tables: setup
	$(BIN)/jpegmend-tables profile=$(PROFILE) $(if $(DATA),"data.folder=$$DATA") \
		$(if $(TEST_DATA),"data.test_folder=$$TEST_DATA") $(if $(RUNS),"paths.root=$$RUNS") $(ARGS)
