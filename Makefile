PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
# The tests start many processes, which should not each compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest lint docs wheel bench-env gpu-report clean

demo: $(VENV)/.demo
	$(BIN)/python examples/quickstart.py

test: lint docs
	$(BIN)/pytest -q -n 2 --dist worksteal

# The same tests on the oldest torch that is supported, in an environment of their own.
test-oldest: $(OLDEST)/.test
	$(OLDEST)/bin/pytest -q -n 2 --dist worksteal

$(OLDEST)/.test: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet "torch==2.6.0" --editable ".[test]"
	touch $@

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/check_private_names.py

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

wheel: $(VENV)/.dev
	rm -rf dist
	$(BIN)/python -m build
	$(BIN)/python .ci/check_install.py dist/*.whl dist/*.tar.gz git+file://$(CURDIR)

bench-env: $(VENV)/.bench

# The device tests and the kernels' benchmarks on this machine's GPU, or on DEVICE=cuda:1 or cpu.
gpu-report: $(VENV)/.report
	$(BIN)/python -m benchmarks.gpu_report $(if $(DEVICE),--device $(DEVICE))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp per extra, renewed when the dependencies change.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

clean:
	rm -rf $(VENV) $(OLDEST) out build dist site
