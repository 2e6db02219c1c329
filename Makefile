PYTHON ?= python3
DEMO := cases/lombardy-outbreak

.PHONY: demo test lint

demo: .venv/.installed
	.venv/bin/fem-epi run $(DEMO) --overwrite
	.venv/bin/fem-epi report $(DEMO)
	@echo "Open $(DEMO)/output/solution.pvd in ParaView, or $(DEMO)/output/report.html in a browser."

test: .venv/.installed
	.venv/bin/python -m pytest -n auto --maxprocesses 4

lint: .venv/.installed
	.venv/bin/python -m pip install --quiet --editable '.[lint]'
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fem_epi needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable '.[test]'
	touch $@
