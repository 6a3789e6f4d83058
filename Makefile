PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A second thread of NumPy's would only wait for the core that the other process has.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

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
	$(PYTEST) --dist loadfile -m "not slow" --durations 10

test-slow: install
	$(PYTEST) --dist worksteal -m slow --durations 15
