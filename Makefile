# Each target sets up .venv by itself. Choose the interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
RANKS ?= 2

# Relative, so that the checkout's own path may hold spaces.
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

# All ranks are on this machine, so they need not listen on its network.
export UCX_NET_DEVICES ?= lo

.PHONY: demo test test-slow lint docs notebook figures clean

demo: .venv/has-mpich
	$(BIN)/mpirun -n $(RANKS) $(BIN)/parqlb inputs/ripple.ini -o runs/demo --overwrite
	$(BIN)/parqlb-levels runs/demo --plot runs/demo/spectrum.png

test: .venv/has-mpich .venv/has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

test-slow: .venv/has-mpich .venv/has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

lint: .venv/has-lint .venv/has-test
	$(BIN)/python -m ruff check . .ci
	$(BIN)/python -m ruff format --check . .ci
	$(BIN)/python -m mypy
	$(BIN)/shellcheck --external-sources $(filter-out %.py,$(wildcard .ci/*)) jobs/*

# Always from scratch, or an unchanged page would keep a link that has broken since.
docs: .venv/has-docs
	rm -rf build/manual build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning --keep-going -d build/doctrees docs build/manual
	@echo "The manual is in build/manual/index.html"

notebook: .venv/has-notebook
	$(BIN)/python tools/run_notebook.py examples/tour.ipynb build/tour.html

# All of docs/images, or some with `make figures ONLY="klein dot"`.
figures: .venv/has-mpich .venv/has-peers
	$(BIN)/python tools/make_figures.py $(ONLY)

# Results in runs/ are kept.
clean:
	rm -rf .venv .hypothesis .mypy_cache .pytest_cache .ruff_cache build dist

.venv/has-%: pyproject.toml | .venv/ready
	@echo "Installing parqlb[$*] into .venv"
	$(INSTALL) --editable '.[$*]'
	@touch $@

# Debian's own Python comes without ensurepip, but a pip beside it can seed the venv.
.venv/ready:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10))' || \
	  { echo "parqlb needs Python 3.10 or later: try make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv .venv || \
	  { $(PYTHON) -m venv --without-pip .venv && $(PYTHON) -m pip --python $(BIN)/python install pip; }
	@touch $@
