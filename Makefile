PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
PRODUCT := .venv/.product
INSTALLED := .venv/.installed
# Idle BLAS threads would spin.
PYTEST := OPENBLAS_NUM_THREADS=1 OPENBLAS_THREAD_TIMEOUT=4 "$(BIN)/python" -m pytest --dist loadfile --no-loadscope-reorder
REFERENCE := ../shared/reference
DEMO := AIIDA_PATH="$(CURDIR)/demo-output" "$(BIN)/mctheat" run examples/structures/Si.vasp --protocol fast \
	--pair-style sw --pair-coeff '* * Si.sw Si'
DEMO_ADVICE := echo 'Before those commands, run:  . .venv/bin/activate; export AIIDA_PATH="$(CURDIR)/demo-output"'
# The quickest tests that reach every kernel. The last one fails if any was left out.
KERNEL_TESTS := tests/core/scattering/test_windows.py tests/core/integration \
	tests/core/scattering/test_direct_sum.py::test_no_symmetry \
	tests/core/scattering/test_direct_sum.py::test_first_leg_a_few_branches_at_a_time \
	tests/core/scattering/test_sampling.py::test_automatic_sampling_meets_the_tolerance \
	tests/core/scattering/test_time_domain.py::test_kappa_with_its_collective_part_and_its_spectra \
	tests/core/ifc/test_iterative.py::test_exact_forces_give_their_constants_on_any_threads \
	tests/core/self_consistent/test_bath.py::test_the_current_is_that_of_the_direct_sum_however_the_energy_is_shared \
	tests/forces/test_nequix.py::test_forces_and_stress_are_the_derivatives_of_the_energy \
	tests/core/scattering/test_bounds.py

.PHONY: install demo demo-training test test-long test-bounds lint docs reference reference-answers clean

install: $(INSTALLED)

.venv/pyvenv.cfg:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv .venv

$(PRODUCT): pyproject.toml | .venv/pyvenv.cfg
	"$(BIN)/python" -m pip install --quiet --editable .
	touch $@

$(INSTALLED): pyproject.toml | .venv/pyvenv.cfg
	"$(BIN)/python" -m pip install --quiet --editable '.[dev]'
	touch $(PRODUCT) $@

# The demos keep their AiiDA profile in their own folder, away from any of yours.
demo: $(PRODUCT)
	mkdir -p demo-output
	$(DEMO) --temperatures 300,1000 --sampler canonical --set kappa.spectra=true --set kappa.insight=true \
		--json demo-output/kappa.json --plot demo-output/kappa.png --report demo-output/report.html
	@$(DEMO_ADVICE)

# The route for forces that are dear: a potential is trained on them, runs the dynamics, and is corrected by them.
demo-training: $(PRODUCT)
	mkdir -p demo-output
	$(DEMO) --temperatures 600,1000 --settings examples/short-dynamics.json \
		--train pod --set training.tolerance=0.5 --set correction.budget=80 \
		--json demo-output/training.json --report demo-output/training.html
	@$(DEMO_ADVICE)

test: $(INSTALLED)
	$(PYTEST) --numprocesses 2 -m 'not long and not alone and not field'

# More workers than two cores, since workflows often wait.
test-long: $(INSTALLED)
	$(PYTEST) --numprocesses 3 -m long
	"$(BIN)/python" -m pytest -m alone

# Most of its time goes into compiling, which each further process would repeat.
test-bounds: $(INSTALLED)
	NUMBA_BOUNDSCHECK=1 OMP_NUM_THREADS=1 "$(BIN)/python" -m pytest $(KERNEL_TESTS)

docs: $(INSTALLED)
	"$(BIN)/sphinx-build" --quiet --fail-on-warning docs docs/_build

lint: $(INSTALLED)
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

reference: reference-answers
	$(PYTEST) --numprocesses 2 --dist load --maxschedchunk 1 -m field --verbose

reference-answers: $(INSTALLED)
	MCTHEAT="$(BIN)/mctheat" "$(BIN)/python" $(REFERENCE)/check.py

clean:
	rm -rf .venv demo-output docs/_build
