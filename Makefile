PYTHON ?= python3
# Each version of Python has an environment of its own.
VERSION := $(shell $(PYTHON) -c 'import sysconfig; print(sysconfig.get_python_version())')
VENV := .venv-$(VERSION)
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile
FIND_TORCH := -c 'import importlib.util as util, pathlib; found = util.find_spec("torch"); \
	print(pathlib.Path(found.origin).parents[1] if found else "")'
NOTEBOOKS = embryoid_body quick_start validation worm doses species clones aml

.PHONY: demo test test-lowest test-newest tools pytest lint docs notebooks pictures bench bench-peers

demo: $(VENV)/.package
	$(BIN)/mioflow-sc demo

test: tools
	$(MAKE) --jobs 2 lint docs
	$(MAKE) pytest

# Each of these starts from a new environment.
test-lowest:
	rm -rf .venv-lowest
	$(MAKE) pytest VENV=.venv-lowest BOUNDS="$$(sed -nE \
		'/^dependencies/,/^dask/{/"torch>/d; s/.*"([a-z0-9-]+)(\[.*\])?>=([0-9.]+)".*/\1==\3/p;}' \
		pyproject.toml | xargs)"

test-newest:
	rm -rf .venv-newest
	$(MAKE) pytest VENV=.venv-newest

pytest: tools
	@grep -E '^(anndata|scanpy|pandas|numpy|scipy|zarr)==' $(VENV)/libraries.txt | xargs
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(TESTS)

lint: tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: tools
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs docs/_build/html
	@echo "The manual is in docs/_build/html/index.html"

notebooks: tools
	PATH="$(CURDIR)/$(BIN):$$PATH" TQDM_DISABLE=1 PYTHONWARNINGS="ignore:IProgress" \
		jupyter execute --inplace \
		$(addprefix tutorials/,$(addsuffix .ipynb,$(NOTEBOOKS)))

pictures: tools
	$(BIN)/python -m benchmarks.pages.pictures

# Our times are measured side by side with moscot's, so this needs its environment too.
bench: $(VENV)/.package benchmarks/.moscot
	$(BIN)/python -m benchmarks $(if $(ONLY),--only $(ONLY))

bench-peers: $(VENV)/.package benchmarks/.peers benchmarks/.moscot benchmarks/.cospar
	$(BIN)/python -m benchmarks --peers $(if $(ONLY),--only $(ONLY))

tools: $(VENV)/.tools

# A torch that PYTHON has is used as it is. Otherwise torch comes first and by itself, so that no
# other package chooses its build. All else is the newest that installs, or is named in BOUNDS.
$(VENV)/.package: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PYTHON) $(FIND_TORCH) > $(VENV)/lib/python$(VERSION)/site-packages/torch.pth
	[ -n "$$($(BIN)/python $(FIND_TORCH))" ] || $(PIP) --constraint constraints.txt torch
	$(BIN)/python -m pip list --format freeze | grep '^torch==' > $(VENV)/torch.txt
	$(PIP) --upgrade --upgrade-strategy eager --constraint $(VENV)/torch.txt --editable . $(BOUNDS)
	$(BIN)/python -m pip freeze --local --exclude-editable --exclude torch > $(VENV)/libraries.txt
	touch $@

# The tests must see the libraries that users get, so the last step restores any that a tool has
# held back, as CellRank does scipy. scprep's pins would break pandas, and mudata 0.4.1 cannot be
# imported beside anndata 0.14.
$(VENV)/.tools: $(VENV)/.package
	$(PIP) --constraint $(VENV)/torch.txt --editable '.[test,docs]' $(BOUNDS)
	$(PIP) --no-deps scprep==1.2.3 'mudata<0.4' --requirement $(VENV)/libraries.txt
	touch $@

benchmarks/.peers: | $(VENV)/.package
	$(PIP) --no-deps --target $@ torchcfm==1.0.7 mioflow==0.1.14

# Their pins clash with ours, and with each other's.
benchmarks/.moscot: PEER = moscot==0.5.2 cellrank==2.0.7 scanpy==1.11.5 igraph
benchmarks/.cospar: PEER = cospar==0.5.0 pynndescent==0.5.13 'scikit-learn<1.7' 'umap-learn<0.5.8'
benchmarks/.moscot benchmarks/.cospar:
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet $(PEER) || { rm -r $@; false; }
