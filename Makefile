PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c infra/constraints.txt $(PIP_FLAGS)

.PHONY: run test test-end-to-end test-slow test-gpu test-lowest lint results

run: .venv/.installed
	@$(BIN)/nightcast run

test: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m 'not slow and not end_to_end'

test-end-to-end: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m 'end_to_end and not slow'

test-slow: .venv/.installed-dev
	$(BIN)/pytest -m slow

# Any Python with a CUDA build of torch will do: make test-gpu GPU_PYTHON=python3
GPU_PYTHON ?= $(BIN)/python
test-gpu: $(if $(filter $(BIN)/python,$(GPU_PYTHON)),.venv/.installed-dev)
	$(GPU_PYTHON) -m pytest tests/gpu

# The tests on the lowest versions that pyproject.toml allows. LOWEST_EXCEPT=torch takes that one's tested version.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) infra/lowest.py $(LOWEST_EXCEPT) > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet -c .venv-lowest/constraints.txt -e '.[dev]'
	.venv-lowest/bin/pytest -n 2 --dist loadfile

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

results: .venv/.installed
	$(BIN)/python -m benchmarks.results

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "nightcast needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml infra/constraints.txt | $(BIN)/python
	@echo "Installing into .venv. The first time takes a few minutes."
	$(PIP) -e .
	@touch $@

.venv/.installed-dev: pyproject.toml infra/constraints.txt | $(BIN)/python
	$(PIP) -e '.[dev]'
	@touch .venv/.installed $@
