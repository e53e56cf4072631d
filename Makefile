CORES ?= all
OUTDIR ?= results/quick
BIN := .venv/bin
READY := .venv/installed
SPREAD := -n 2 --dist loadfile --no-loadscope-reorder
TABLE_TESTS := tests/data tests/result tests/paper/cells tests/analysis/test_prepare.py tests/analysis/test_meaning.py \
	tests/api/test_edges.py tests/api/test_other_programs.py tests/cli/test_outputs.py tests/report/test_text_tables.py
PARTS := accuracy accuracy_simulated authors_recipe calibration
RUN := $(BIN)/flowcarve reproduce --cores $(CORES)
FULL_SIZE := --paper $(addprefix --configfile ,$(CONFIG))

.PHONY: quick install check test test-long lint docs paper publish report ui bench slurm-test
.PHONY: $(PARTS) $(addprefix publish_,$(PARTS)) pbmc-seeds lowest test-pandas3
.PHONY: bench-chains bench-clustering bench-clusters bench-families bench-lassos bench-markers bench-noise bench-probes bench-scans bench-simulated bench-targets

quick: $(READY)
	$(RUN)

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@test -x $(BIN)/python || { python=$$(tools/find-python $(PYTHON)) && "$$python" -m venv .venv; }
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[test,slurm]'
	touch $@

check: lint
	$(BIN)/pytest $(SPREAD) -m 'not slow'

test: $(READY)
	$(BIN)/pytest $(SPREAD) -m 'not long'

test-long: $(READY)
	$(BIN)/pytest $(SPREAD) -m long

# The tests that read and code tables, again under pandas 3. Later releases of anndata exclude it.
test-pandas3: $(READY)
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target .venv/pandas3 pandas==3.1.2 anndata==0.12.6
	PYTHONPATH=.venv/pandas3 $(BIN)/pytest $(SPREAD) -m 'not slow' $(TABLE_TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

docs: $(READY)
	$(BIN)/mkdocs build --quiet
	@echo 'Open site/index.html'

paper: $(READY)
	$(RUN) $(FULL_SIZE)

publish $(PARTS) $(addprefix publish_,$(PARTS)): $(READY)
	$(RUN) $@ $(FULL_SIZE)

report: quick
	$(BIN)/snakemake --report results/quick/report.html --quiet all
	@echo 'Open results/quick/report.html'

ui: $(READY)
	$(BIN)/flowcarve ui $(OUTDIR)

bench: $(READY)
	$(BIN)/python -m benchmarks.waits
	$(BIN)/python -m benchmarks.analyses
	$(BIN)/python -m benchmarks.tilted
	$(BIN)/python -m benchmarks.real_defaults
	$(BIN)/python -m benchmarks.panel
	$(BIN)/python -m benchmarks.questions
	$(BIN)/python -m benchmarks.estimates
	$(BIN)/python -m benchmarks.full_fits
	$(BIN)/python -m benchmarks.speed

bench-chains bench-clustering bench-clusters bench-families bench-lassos bench-markers bench-noise bench-probes bench-scans bench-simulated bench-targets: bench-%: $(READY)
	$(BIN)/python -m benchmarks.$*

pbmc-seeds: $(READY)
	$(RUN) pbmc
	$(BIN)/python -m benchmarks.pbmc_seeds

# The tests, with the lowest version that pyproject.toml allows of each dependency. It needs uv.
lowest:
	uv venv --clear --python "$$(tools/find-python $(PYTHON))" .venv-lowest
	uv pip install --python .venv-lowest --resolution lowest-direct --editable .
	uv pip install --python .venv-lowest --editable '.[test]' pip
	.venv-lowest/bin/pytest $(SPREAD)

slurm-test: $(READY)
	benchmarks/slurm.sh
