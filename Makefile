PYTHON ?= python3
# The tests run in two processes, so each gets one thread.
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: quickstart test lint benchmarks
.PRECIOUS: .venv-%/ready

quickstart: .venv-examples/ready
	.venv-examples/bin/python examples/quickstart.py

test: .venv-test/ready
	$(ONE_THREAD) .venv-test/bin/python -m pytest -n 2

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy

benchmarks: .venv-benchmarks/ready
	.venv-benchmarks/bin/python -m benchmarks $(ONLY)

# One virtual environment for each extra in pyproject.toml.
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
