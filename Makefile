# The targets do their own set-up, and leave your AiiDA profiles alone.
PYTHON ?= python3
# Three keep two cores busy, since a test often waits for a job or for the daemon.
WORKERS ?= 3
BIN := $(CURDIR)/.venv/bin
# The codes from conda-forge, which serve where the PATH has none.
export PATH := $(PATH):$(CURDIR)/.codes/bin

.PHONY: demo test lint docs packages

demo: export AIIDA_PATH := $(CURDIR)/.aiida-demo
demo: .venv/installed packages
	@mkdir -p .aiida-demo/.aiida
	"$(BIN)/aiida-opfm" setup
	"$(BIN)/aiida-opfm" launch examples/structures/bi_bilayer.vasp --pseudo-family opfm-demo --check-bands --unfold --real-space
	@"$(BIN)/aiida-opfm" report --out demo-report.html >/dev/null \
		"$$("$(BIN)/aiida-opfm" list --descending --csv | sed -n '2s/,.*//p')"
	@echo 'To go on with this profile: . .venv/bin/activate; export AIIDA_PATH="$(AIIDA_PATH)"; aiida-opfm list'
	@echo 'The report of this run, to open in a browser: $(CURDIR)/demo-report.html'

test: .venv/installed
	@PYTHON="$(PYTHON)" .ci/packages examples
	"$(BIN)/pytest" -n $(WORKERS) --dist loadfile $(ARGS)

lint: .venv/installed
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

# Every page is read anew, because a page that was skipped would not repeat its warnings.
docs: export AIIDA_PATH := $(CURDIR)/build/aiida
docs: .venv/installed
	@mkdir -p build/aiida/.aiida
	"$(BIN)/sphinx-build" -q -E -W --keep-going -d build/doctrees docs build/docs
	@echo 'The manual, to open in a browser: $(CURDIR)/build/docs/index.html'

.venv/installed: pyproject.toml | packages
	$(PYTHON) -m venv .venv
	"$(BIN)/python" -m pip install --quiet --editable '.[test,lint,docs]'
	@touch $@

packages:
	@PYTHON="$(PYTHON)" .ci/packages
