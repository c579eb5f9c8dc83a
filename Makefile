# Each target makes its own virtual environment, .venv-<extra>, on first use.
PYTHON ?= python3

.PHONY: demo test doc lint benchmark clean
.PRECIOUS: .venv-%/installed

demo: .venv-plot/installed
	.venv-plot/bin/python examples/demo.py

test: .venv-test/installed
	.venv-test/bin/python -m pytest -n 2 $(PYTEST_ARGS)

doc: .venv-doc/installed
	.venv-doc/bin/python -m sphinx -W --keep-going -b html doc doc/_build/html

lint: .venv-lint/installed
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy

benchmark: .venv-benchmark/installed
	.venv-benchmark/bin/python -m benchmarks $(NAMES)

clean:
	rm -rf .venv-* build dist demo_output doc/_build doc/auto_examples doc/generated

.venv-%/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet -e ".[$*]"
	touch $@
