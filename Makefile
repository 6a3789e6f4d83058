PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo reference test test-slow lint

install: $(VENV)/installed

$(VENV)/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/lrbench-tune train -- $(BIN)/python examples/train.py

reference: install
	$(BIN)/python docs/make_reference.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/python -m compileall -q lrbench_tune search_spaces trainables  # the tests start hundreds of processes
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow" --durations 10

test-slow: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m slow --durations 15
