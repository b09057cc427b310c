# Each target builds the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
MINUTES ?= 10
WORKERS ?= 1
PYGFORMULA := $(VENV)-pygformula
PYSEQTARGET := $(VENV)-pyseqtarget

.PHONY: demo docs test test-slow test-deep test-lowest lint bench gpu growth validate clean

demo: $(VENV)/.base
	$(BIN)/jaxcausal demo

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m slow

# The Hypothesis tests marked `deep`, with fresh seeds. The logs are in build/deep.
test-deep: $(VENV)/.dev
	$(BIN)/python -m tests.deep --minutes $(MINUTES) --workers $(WORKERS)

# The built wheel, with the oldest dependencies that it allows. Those need Python 3.11 or 3.12.
test-lowest:
	.ci/lowest $(PYTHON)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, in build/docs/index.html. Every example is run, and a broken link is an error.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

# The rows against R's mmrm are skipped unless Rscript has that package.
bench: $(VENV)/.bench $(PYGFORMULA)/.installed $(PYSEQTARGET)/.installed
	PYGFORMULA_PYTHON=$(PYGFORMULA)/bin/python PYSEQTARGET_PYTHON=$(PYSEQTARGET)/bin/python \
		$(BIN)/python -m benchmarks.speed

# It uses a GPU if the environment has a build of JAX for one.
gpu: $(VENV)/.base
	$(BIN)/python -m benchmarks.gpu

growth: $(VENV)/.base
	$(BIN)/python -m benchmarks.growth

validate: $(VENV)/.base
	$(BIN)/python -m validation

clean:
	rm -rf $(VENV) $(PYGFORMULA) $(PYSEQTARGET) build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@ $(VENV)/.base

# pygformula needs an older pandas than the other peers.
$(PYGFORMULA)/.installed:
	$(PYTHON) -m venv $(PYGFORMULA)
	$(PYGFORMULA)/bin/python -m pip install -q "pygformula==1.1.6" "pandas<2.3"
	touch $@

$(PYSEQTARGET)/.installed:
	$(PYTHON) -m venv $(PYSEQTARGET)
	$(PYSEQTARGET)/bin/python -m pip install -q "pySEQTarget==0.14.3" glum
	touch $@
