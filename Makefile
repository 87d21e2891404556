PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
LIGHT := .venv/.light
INSTALLED := .venv/.installed
COMPILED := .venv/.compiled
CHECKED := build/numba-checked
SOURCES := $(shell find src -name '*.py')

# Its argument holds numba's settings.
warm_up = $(BIN)/python -m compileall -q src data_prep experiments && \
	$(1) PYTHONPATH=src $(BIN)/python -m jpegmend.cli.warm_up

.PHONY: setup light test lint

setup: $(COMPILED)

# The jpegmend command without the networks. `make setup` adds the rest.
# Bytecode for modules that it never loads, and SciPy's own tests, would take 100 MB.
light: PIP += --no-compile
light: $(LIGHT)
	rm -rf .venv/lib/python*/site-packages/scipy/*/tests
	$(PIP) --no-deps --editable .
	$(call warm_up)

$(LIGHT): requirements-light.txt constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) --requirement requirements-light.txt
	touch $@

$(INSTALLED): pyproject.toml constraints.txt | $(LIGHT)
	$(PIP) --editable '.[dev]'
	touch $@

$(COMPILED): $(INSTALLED) $(SOURCES)
	$(call warm_up)
	touch $@

# The tests' kernels check array bounds. They are compiled here, and not by each of its processes.
$(CHECKED)/.compiled: $(LIGHT) $(SOURCES)
	$(call warm_up,NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(CHECKED))
	touch $@

# In the order of their names, the long files come early, and short ones even out the end.
test: $(INSTALLED) $(CHECKED)/.compiled
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# mypy sees the package as the wheel lays it out, with the top-level folders inside it.
lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typecheck && mkdir -p build/typecheck
	cp -Rp src/jpegmend build/typecheck/ && cp -Rp conf data_prep experiments build/typecheck/jpegmend/
	$(BIN)/mypy build/typecheck/jpegmend

.PHONY: demo bench bench-all

# One picture of every stage. ARGS: see --help.
demo: setup
	$(BIN)/python -m jpegmend.experiments.tables.demo $(ARGS)

# Speed and memory. ARGS: parts and options, see --help.
bench: setup
	$(BIN)/python -m jpegmend.experiments.benchmarks $(ARGS)

# Every benchmark, of quality too, on the corpus in DATA. It takes hours, and can be stopped.
bench-all: setup
	$(BIN)/python -m jpegmend.experiments.benchmarks.suite "$${DATA:?name the corpus with DATA=}" $(ARGS)

.PHONY: fuzz

# A bounded run of mutated files through every parser. ARGS: see --help.
fuzz: $(INSTALLED) $(CHECKED)/.compiled
	OMP_NUM_THREADS=1 $(BIN)/python tests/fuzzing.py $(ARGS)

.PHONY: reproduce-tables

# Prepares, trains and evaluates what the tables still lack. ARGS: Hydra overrides.
# The folders travel in the environment, so that the shell leaves their names alone.
PROFILE ?= quick
export DATA TEST_DATA RUNS
reproduce-tables: setup
	$(BIN)/jpegmend-tables profile=$(PROFILE) $(if $(DATA),"data.folder=$$DATA") \
		$(if $(TEST_DATA),"data.test_folder=$$TEST_DATA") $(if $(RUNS),"paths.root=$$RUNS") $(ARGS)
