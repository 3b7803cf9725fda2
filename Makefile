PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
WORKERS ?= auto
# A file stays on one worker, with the servers and runs that its tests share.
PYTEST = PATH="$(abspath $(BIN)):$$PATH" pytest -n $(WORKERS) --dist loadfile --no-loadscope-reorder $(PYTEST_FLAGS)

.PHONY: install demo sandbox rig test test-unit test-containers lint generated

install: $(VENV)/.installed

demo: $(VENV)/.installed
	$(BIN)/coupled-scheduler demo

# Real Kafka, a real control plane and the scheduler, on loopback, until Ctrl-C. See docs/tutorial.md.
sandbox: $(VENV)/.developing
	@exec $(BIN)/python -m sandbox

# Real Kafka, Kubernetes, kubemark, the CSI provisioner, Helm, JobSet and KubeRay. The first build takes about 15 minutes, and is kept in ~/.cache.
rig:
	tests/rig/build.sh

test: $(VENV)/.developing rig
	$(PYTEST)

test-unit: $(VENV)/.developing
	$(PYTEST) -m "not rig"

# Builds the image, and runs it and the servers through testcontainers. See docs/install.md.
test-containers: $(VENV)/.developing rig
	tests/rig/build-images.sh -- $(BIN)/pytest tests/install/test_image.py tests/service/test_main_job.py

# The rendered chart in manifests/, and the JSON Schemas in docs/schemas/.
generated: $(VENV)/.developing rig
	$(BIN)/python -m tests.install.chart
	$(BIN)/python -m tests.project.schemas

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo 'Installing into $(VENV), which takes a minute or two'
	@$(PIP) --editable .
	@touch $@

$(VENV)/.developing: pyproject.toml constraints.txt | $(BIN)/pip
	@echo 'Installing the test tools into $(VENV), which takes a minute or two'
	@$(PIP) --editable '.[dev]'
	@touch $@ $(VENV)/.installed
