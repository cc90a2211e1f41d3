PYTHON ?= python3
# What `make run` flies, unless ARGS starts with a scenario.
SCENARIO = $(if $(filter-out -%,$(firstword $(ARGS))),,europe)
# Two environments, so that the main job never installs torch or qiskit.
PLAIN := .venv-run/bin
DEV := .venv/bin
export ORT_DISABLE_TELEMETRY := 1

.PHONY: run test lint paper bench figures soak field-trial same-flights systemd arm alpaca mount-trial models clean

run: .venv-run/installed
	$(PLAIN)/satlock run $(SCENARIO) $(ARGS)

test: lint
	$(DEV)/pytest -n auto --dist worksteal

lint: .venv/installed
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports

paper: .venv/installed
	$(DEV)/satlock paper --out out/paper

# Speed and memory, as ratios measured side by side.
bench: .venv/installed
	$(if $(filter-out contact_%,$(or $(ARGS),all)),$(DEV)/python benchmarks/speed.py $(filter-out contact_%,$(ARGS)))
	$(if $(filter contact_%,$(or $(ARGS),contact_all)),$(DEV)/python benchmarks/contacts_speed.py $(filter contact_%,$(ARGS)))

# Shares of the bound.
figures: .venv/installed
	$(DEV)/python benchmarks/shares.py $(ARGS)

# Long fault campaigns, generated missions, kills, memory and real time.
# ARGS="generated --missions 1 --first-seed 17" flies one generated mission again.
soak: .venv/installed
	$(DEV)/python benchmarks/soak.py $(ARGS)

# Key from end to end, with real processes on UTC. Needs OpenSSL 3.
field-trial: .venv/installed
	PYTHONPATH=examples $(DEV)/python benchmarks/field_trial.py $(ARGS)

# Flights in every mode, against the same with the last release. Needs the repository's history.
same-flights: .venv/installed
	$(DEV)/python benchmarks/same_flights.py $(ARGS)

# docs/deployment.md in a container. Needs root, mmdebstrap and systemd-container.
systemd: .venv/installed
	$(DEV)/python benchmarks/systemd.py

# The controller as aarch64 under qemu. Needs root, mmdebstrap and qemu-user-static.
arm: .venv/installed
	$(DEV)/python benchmarks/arm.py $(ARGS)

# The Alpaca bridge against outside simulators, which are too large for `make test`.
alpaca: .venv/installed .venv-alpaca/installed
	CI=true PATH="$$PATH:$(CURDIR)/.venv-alpaca/bin" $(DEV)/pytest tests/stations/alpaca_simulator.py

# Mounts that fail in real time, which is too slow for `make test`.
mount-trial: .venv/installed
	CI=true $(DEV)/pytest -s tests/stations/mount_trial.py

models: .venv/installed
	$(DEV)/satlock train --policy coordinated --out models/satlock_models/coordinated.onnx
	for name in paper-low paper-high; do \
		$(DEV)/satlock train --policy independent --scenario $$name \
			--out models/satlock_models/independent-$$name.onnx || exit; \
	done

clean:
	rm -rf .venv .venv-alpaca .venv-run build dist out

.venv-run/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-run
	$(PLAIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv-alpaca/installed:
	$(PYTHON) -m venv .venv-alpaca
	.venv-alpaca/bin/pip install --quiet alpaca-simulators==1.3.2
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(DEV)/pip install --quiet --constraint constraints.txt --editable '.[train,bb84,cluster,netcdf,dev]'
	touch $@
