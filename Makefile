PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --no-compile --constraint constraints.txt
PIP := $(BIN)/python $(INSTALL)
BENCHMARKS := accuracy speed analysis atlas placing manifold lineages calibration landscapes fates \
	evidence paper

.PHONY: demo test test-lowest test-newest lint docs notebooks bench

demo: .venv/.package
	$(BIN)/mioflow-sc demo

test: .venv/.tools
	$(MAKE) --jobs 2 lint docs
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# Each of these starts from a new environment. torch stays at its pinned CPU build in both.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -nE '/^dependencies/,/^dask/s/.*"([a-z0-9-]+)(\[.*\])?>=([0-9.]+)".*/\1==\3/p' pyproject.toml \
		> .venv-lowest/bounds.txt
	$(call test-in,.venv-lowest,--constraint .venv-lowest/bounds.txt)

test-newest:
	$(PYTHON) -m venv --clear .venv-newest
	$(call test-in,.venv-newest,--upgrade --upgrade-strategy eager anndata scanpy pandas numpy)

define test-in
	$(1)/bin/python $(INSTALL) torch
	$(1)/bin/python $(INSTALL) $(2) --editable '.[test]'
	$(1)/bin/python $(INSTALL) --no-deps scprep==1.2.3
	$(1)/bin/python -m pip freeze | grep -E '^(anndata|scanpy|pandas|numpy)=='
	$(1)/bin/pytest --numprocesses 2 --dist worksteal
endef

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.tools
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs docs/_build/html
	@echo "The manual is in docs/_build/html/index.html"

notebooks: .venv/.tools
	PATH="$(CURDIR)/$(BIN):$$PATH" TQDM_DISABLE=1 PYTHONWARNINGS="ignore:IProgress" \
		jupyter execute --inplace \
		$(addprefix tutorials/,$(addsuffix .ipynb,quick_start validation worm doses clones))

bench: .venv/.tools benchmarks/.peers benchmarks/.moscot benchmarks/.cospar
	set -e; for name in $(BENCHMARKS) headline pictures; do $(BIN)/python benchmarks/$$name.py; done

# torch comes first and by itself, so that no other package chooses its build.
.venv/.package: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) torch
	$(PIP) --editable .
	touch $@

# scprep is only an oracle for tests, and its own pins would break pandas.
.venv/.tools: .venv/.package
	$(PIP) --editable '.[test,docs]'
	$(PIP) --no-deps scprep==1.2.3
	touch $@

benchmarks/.peers: | .venv/.package
	$(PIP) --no-deps --target $@ torchcfm==1.0.7 mioflow==0.1.14

# Their pins clash with ours, and with each other's.
benchmarks/.moscot: PEER = moscot==0.5.2
benchmarks/.cospar: PEER = cospar==0.5.0 pynndescent==0.5.13 'scikit-learn<1.7' 'umap-learn<0.5.8'
benchmarks/.moscot benchmarks/.cospar:
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet $(PEER) || { rm -r $@; false; }
