PYTHON ?= python3
# The tests run in two processes, so each gets one thread.
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
SPHINX = rm -rf docs/reference/generated site && $(ONE_THREAD) .venv-docs/bin/sphinx-build docs site \
	--doctree-dir .cache/doctrees --fresh-env --fail-on-warning --jobs 2 --quiet

.PHONY: quickstart test slow bounds lint docs tutorials installs oldest newest benchmarks
.PRECIOUS: .venv-%/ready

quickstart: .venv-examples/ready
	.venv-examples/bin/python examples/quickstart.py

test: .venv-test/ready
	$(ONE_THREAD) .venv-test/bin/python -m pytest -n 2 -m "not slow"

slow: .venv-test/ready
	$(ONE_THREAD) .venv-test/bin/python -m pytest -n 2 -m slow

# numba checks no index by default, so a kernel could leave its arrays unnoticed.
bounds: .venv-test/ready
	NUMBA_BOUNDSCHECK=1 $(ONE_THREAD) .venv-test/bin/python -m pytest -n 2 -m "not slow" \
		tests/equilibrium tests/structural/test_rd_pipeline.py tests/estimators/test_quantile.py

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy
	.venv-lint/bin/lint-imports

docs: .venv-docs/ready
	$(SPHINX)
	$(ONE_THREAD) .venv-docs/bin/python -m pytest tests/test_manual.py

tutorials: .venv-docs/ready
	$(SPHINX) --tag store

installs:
	PYTHON=$(PYTHON) .ci/installs

# uv can choose the lowest version of each dependency, and pip cannot.
oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --disable-pip-version-check uv
	.venv-oldest/bin/uv pip install --python .venv-oldest --resolution lowest-direct --editable ".[test]"
	$(ONE_THREAD) .venv-oldest/bin/python -m pytest -n 2 -m "not slow"

# Some dependencies, such as ArviZ 1, install only on a newer Python. With pyarrow, pandas stores
# text in another way.
newest:
	$$(.ci/newest-python) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[test]" pyarrow
	$(ONE_THREAD) .venv-newest/bin/python -m pytest -n 2 -m "not slow"

benchmarks: .venv-benchmarks/ready
	.venv-benchmarks/bin/python -m benchmarks $(ONLY)

# One virtual environment for each extra in pyproject.toml.
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
