PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest
CLIMADA := build/climada
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
TESTS := -q -n 2 --dist loadfile --no-loadscope-reorder
# The install compiles nothing, so Python must keep the bytecode of what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test pytest test-lowest lint validate validate-faults validate-rest bench

demo: .venv/.installed
	$(BIN)/tailfield demo -o demo --force

# The checks use one core, so they run beside the tests.
test: .venv/.installed
	$(MAKE) --no-print-directory -j2 lint pytest

pytest: .venv/.installed
	$(ONE_THREAD) $(BIN)/pytest $(TESTS)

# In an environment of its own, with each lower bound of pyproject.toml as a pin.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	sed -nE 's/^ +"([A-Za-z0-9-]+)(\[.*\])?>=([^,"]+).*/\1==\3/p' pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet -c $(LOWEST)/pins.txt -e '.[dev]'
	$(ONE_THREAD) NUMBA_CACHE_DIR=$(CURDIR)/$(LOWEST)/kernels $(LOWEST)/bin/pytest $(TESTS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: .venv/.installed $(CLIMADA)/.installed
	$(BIN)/pytest -q -m "alone and not faults" validation
	$(MAKE) --no-print-directory -j2 validate-faults validate-rest

validate-faults: .venv/.installed
	$(BIN)/pytest -q -m faults validation

# The checks of faults mostly wait, so these take the time that they leave.
validate-rest: export TAILFIELD_CLIMADA_PYTHON ?= $(CURDIR)/$(CLIMADA)/bin/python
validate-rest: .venv/.installed $(CLIMADA)/.installed
	$(ONE_THREAD) nice $(BIN)/pytest -q -n 2 --dist worksteal -m "not alone and not faults" validation

bench: .venv/.installed
	$(BIN)/python -m benchmarks

# Any warning fails the build: a broken link or anchor, or a page that the README does not list.
docs: .venv/.docs
	rm -rf build/site
	$(BIN)/sphinx-build -q -W -E -c docs/site -d build/doctrees . build/site
	@echo "Site: build/site/index.html"

.venv/.docs: .venv/.installed
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e '.[docs]'
	touch $@

# The reader of the export. GDAL has no wheel, and reading a hazard does not need it.
$(CLIMADA)/.installed:
	$(PYTHON) -m venv $(CLIMADA)
	$(CLIMADA)/bin/pip install --quiet --no-deps climada==6.1.0
	sed -nE '/gdal|extra ==/d; s/^Requires-Dist: //p' $(CLIMADA)/lib/*/site-packages/climada-*/METADATA > $(CLIMADA)/needs.txt
	$(CLIMADA)/bin/pip install --quiet --no-warn-conflicts -r $(CLIMADA)/needs.txt 'pandas<3'
	touch $@

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e '.[dev]'
	touch $@
