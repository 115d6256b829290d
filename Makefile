# Each target installs what it needs into $(VENV), so Python 3.11+ and make are enough.
PYTHON ?= python3
VENV ?= .venv
RUN = "$(VENV)/bin/python"

.PHONY: help demo test test-slow lint docs notebooks refresh-notebooks bench

help:
	@sed -n 's/^\([a-z-]*\):.*## /make \1: /p' Makefile

demo: $(VENV)/.has-demo ## fit a logistic regression and print its summary
	$(RUN) examples/breast_cancer.py

test: $(VENV)/.has-test ## run the quick tests; ARGS= goes to pytest
	$(RUN) -m pytest -n 2 -m "not slow" $(ARGS)

test-slow: $(VENV)/.has-test ## run the long statistical checks
	$(RUN) -m pytest -n 2 -m slow $(ARGS)

lint: $(VENV)/.has-lint ## check style and types
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

docs: $(VENV)/.has-docs ## build the manual into site/
	$(RUN) -m mkdocs build --strict

notebooks: $(VENV)/.has-notebooks ## check that the notebooks run; ARGS= names some
	$(RUN) notebooks/execute.py $(ARGS)

refresh-notebooks: $(VENV)/.has-notebooks ## run the notebooks and save their outputs
	$(RUN) notebooks/execute.py --save $(ARGS)

bench: $(VENV)/.has-benchmarks ## run the benchmarks; ARGS=--help lists the options
	$(RUN) -m benchmarks $(ARGS)

# A stamp records that one extra of pyproject.toml is installed.
$(VENV)/.has-%: pyproject.toml | $(VENV)/bin/pip
	$(RUN) -m pip install --quiet --editable ".[$*]"
	@touch $@

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("hmckit needs Python 3.11 or later. Name one, as in: make PYTHON=python3.13")'
	$(PYTHON) -m venv "$(VENV)"
