PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
REQUIREMENTS := pyproject.toml agent/requirements.txt controller/requirements.txt

.PHONY: demo test soak fuzz lint

demo: $(VENV)/.installed
	$(BIN)/meshkey demo

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

SEEDS ?= 0-999
soak: $(VENV)/.dev
	PYTHONPATH=tests $(BIN)/python -m soak.story $(SEEDS)

FUZZ_SECONDS ?= 600
fuzz: $(VENV)/.dev
	$(BIN)/pip install --quiet atheris
	PYTHONPATH=tests $(BIN)/python -m support.fuzzing -max_len=18 -max_total_time=$(FUZZ_SECONDS)

-include benchmarks/*.mk deploy/*.mk tests/*/*.mk

# mypy and import-linter find the package through a link named after it.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p $(VENV)/path && ln -sfn $(CURDIR) $(VENV)/path/meshkey
	MYPYPATH=$(VENV)/path $(BIN)/mypy $(addprefix -p meshkey.,crypto protocol host agent controller)
	PYTHONPATH=$(VENV)/path $(BIN)/lint-imports --no-cache

$(VENV)/.installed: $(REQUIREMENTS)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
