"""The loops of the pipeline, with no job: a driver makes up the outcome of each request."""

from collections import Counter
from dataclasses import replace

import models
import numpy as np
import pytest
from ase.build import bulk

from aiida_mctheat.core.crystal import Crystal
from aiida_mctheat.core.errors import ImaginaryModesError, MctheatError, NotCrystallineError, TooFewFramesError
from aiida_mctheat.pipeline import requests
from aiida_mctheat.pipeline.assessment import convergence_warnings, unconverged
from aiida_mctheat.pipeline.correction import Correct
from aiida_mctheat.pipeline.frames import cutoffs_in
from aiida_mctheat.pipeline.plan import Plan
from aiida_mctheat.pipeline.script import Loop, Product, Progression, Structure
from aiida_mctheat.pipeline.series import Series
from aiida_mctheat.pipeline.temperature import Temperature
from aiida_mctheat.pipeline.training import Train, next_batch, training_summary

DIAMOND = models.diamond().crystal
SUPERCELL = {"supercell": [5, 5, 5], "frames": 50}
DYNAMICS = {step: {"ensemble": step, **SUPERCELL} for step in ("npt", "nvt")}
GAUSSIAN = {"sample": {"sampler": "stochastic", **SUPERCELL}}
REST = {"fit": {"cutoffs": [8.0, 2.5]}, "kappa": {"mesh": [3, 3, 3]}}
TRAINING = {"training": {"initial": 10, "batch": 8, "budget": 40}, "model": {}, "explore": {"ensemble": "explore"}}


class Driver:
    """κ is `kappa_of` the cutoffs, with errors that fall as 1/√N. `fails` gives the error of a request, if any."""

    def __init__(self, kappa_of=lambda *cutoffs: 1.0, noise=0.2, fails=lambda request: None, **facts):
        self.kappa_of, self.noise, self.fails = kappa_of, noise, fails
        self.facts = {"mean": DIAMOND, "force_errors": [0.05] * 9, "stable": True, **facts}
        self.batches = []

    def run(self, loop):
        progression = Progression(loop.script())
        while progression.requests:
            self.batches.append(progression.requests)
            progression.answer([self.outcome(request) for request in progression.requests])
        return progression.result()

    def asked(self, kind):
        return [request for batch in self.batches for request in batch if isinstance(request, kind)]

    def outcome(self, request):
        if error := self.fails(request):
            return error
        if not isinstance(request, Loop):
            return getattr(self, type(request).__name__)(request)
        try:
            return self.run(request)
        except MctheatError as error:
            return error

    def Primitive(self, request):
        return Structure(DIAMOND)

    def FindCell(self, request):
        return requests.MeanCell(
            Structure(self.facts["mean"]), self.SampleFrames(request) if request.step == "sample" else None
        )

    def SampleFrames(self, request):
        return Product({"frames": request.parameters["frames"], "sites": 250, "temperature": request.temperature})

    def MoreFrames(self, request):
        return Product({**request.samples.summary, "frames": request.frames})

    def FollowCell(self, request):
        return Product(cutoffs_in(request.mean.crystal, request.given.crystal, request.parameters, request.sampling))

    def Fit(self, request):
        labelled = sum(batch.summary["count"] for batch in request.labels)
        known = {"settings": request.parameters, "unknowns": [20, 30], "orders": [2, 3], "labelled": labelled}
        return Product({**request.samples.summary, **known})

    def Kappa(self, request):
        fit = request.force_constants.summary
        budget = {"md": self.noise / fit["frames"] ** 0.5}
        if fit["labelled"]:
            budget["potential"] = self.noise / fit["labelled"] ** 0.5
        values = [self.kappa_of(*fit["settings"]["cutoffs"]) ** (300 / each) for each in request.temperatures]
        return [Product({"kappa": each * np.eye(3), "kappa_mean": each, "error_budget": budget}) for each in values]

    def Assess(self, request):
        return Product(vars(request))

    def PickFrames(self, request):
        return Product({"count": sum(request.wanted) - sum(request.done)})

    def Label(self, request):
        return requests.Labelled(request.frames, Product({"warnings": []}))

    def Explore(self, request):
        return requests.Explored(Product({}), Product({"stable": self.facts["stable"]}))

    def ChooseFrames(self, request):
        return Product({"count": request.count})

    def FitPotential(self, request):
        results = {"cells": sum(batch.summary["count"] for batch in request.labels), "warnings": []}
        if request.previous:
            results["batch_errors"] = {"forces_rmse": self.facts["force_errors"][len(request.labels) - 2]}
        return requests.Trained(Product({"cells": results["cells"]}), Product(results), Product({}))

    def Conclude(self, request):
        summary = training_summary(request.stop, [fit.results.summary for fit in request.fits], [])
        return requests.Labelled(Product({}), Product(summary))


def plan(*steps, temperatures=(300,), **more):
    return Plan({name: values for part in (REST, *steps) for name, values in part.items()}, temperatures, **more)


def failing(kind, error, when=lambda request: True):
    return lambda request: error if isinstance(request, kind) and when(request) else None


@pytest.mark.parametrize(("sampler", "steps"), [(DYNAMICS, ["npt", "nvt"]), (GAUSSIAN, ["sample"])])
def test_any_sampler_is_followed_by_the_fit_and_kappa(sampler, steps):
    driver = Driver()
    found = driver.run(Temperature(plan(sampler, constants_temperature=500)))
    assert [batch[0].step for batch in driver.batches if batch[0].step] == [*steps, "fit", "kappa"]
    assert found.samples.summary["temperature"] == 500
    assert driver.asked(requests.Kappa)[0].temperatures == [300]
    assert found.results.summary["trained"] is found.results.summary["search"] is found.failure is None


@pytest.mark.parametrize(("noise", "most", "rounds"), [(0.2, 900, 0), (0.4, 900, 1), (4, 900, 2)])
def test_canonical_sampling_gets_frames_until_their_error_meets_its_tolerance(noise, most, rounds):
    driver, goal = Driver(noise=noise), {"kappa_tolerance": 0.03, "most_frames": most}
    steps = {"sample": {"sampler": "canonical", **SUPERCELL, **goal}, "fit": {**REST["fit"], "blocks": 8}}
    found = driver.run(Temperature(plan(steps)))
    assert len(driver.asked(requests.MoreFrames)) == rounds == len(driver.asked(requests.Kappa)) - 1
    frames = found.force_constants.summary["frames"]
    assert found.samples.summary["frames"] == frames
    assert frames == most if noise > 1 else noise / frames**0.5 <= 0.03


def test_a_failure_keeps_what_was_made_before_it():
    found = Driver(fails=failing(requests.Fit, TooFewFramesError("few"))).run(Temperature(plan(DYNAMICS)))
    assert found.structure and found.samples and not found.force_constants
    assert found.failure.cause == "TOO_FEW_FRAMES"
    found = Driver(fails=failing(requests.Kappa, ImaginaryModesError("soft"))).run(Temperature(plan(DYNAMICS)))
    assert found.force_constants and not found.conductivity


def test_cutoffs_follow_a_shrunken_cell_or_are_refused_before_its_frames():
    driver = Driver(mean=replace(DIAMOND, cell=0.8 * DIAMOND.cell))
    found = driver.run(Temperature(plan(DYNAMICS)))
    assert found.failure.cause == "INVALID_CUTOFF"
    assert str(found.failure).startswith("the mean cell: ")
    assert not driver.asked(requests.SampleFrames)
    found = driver.run(Temperature(plan(DYNAMICS, cutoffs_follow_cell=True)))
    held = found.force_constants.summary["settings"]["cutoffs"]
    for before, after in zip(REST["fit"]["cutoffs"], held, strict=True):
        assert len(DIAMOND.neighbours(0, before)[0]) == len(found.structure.crystal.neighbours(0, after)[0])


def search(driver, **settings):
    found = driver.run(Temperature(plan(DYNAMICS, {"convergence": settings})))
    return found.force_constants.summary, found.results.summary["search"]


def test_the_search_adds_frames_and_shells_until_kappa_settles():
    driver = Driver(lambda pairs, triplets: 1 + 20 * np.exp(-1.3 * triplets), noise=0.4)
    best, searched = search(driver)
    pairs, triplets = best["settings"]["cutoffs"]
    assert 0.4 / best["frames"] ** 0.5 <= 0.025 < 0.4 / (best["frames"] / 2) ** 0.5
    assert pairs == 8.0  # the supercell has no room for more, so a shorter one has judged it
    assert searched["errors"]["cutoff_2"] == 0
    assert 20 * np.exp(-1.3 * triplets) < searched["errors"]["cutoff_3"] < 0.05 / 3
    assert not unconverged({"md": 0.02, **searched["errors"]}, 0.05)
    *trials, last = (request.parameters["mesh"] for request in driver.asked(requests.Kappa))
    assert (trials, last) == ([[3, 3, 3]] * len(searched["trials"]), None)


def test_a_search_that_ends_early_says_in_what():
    best, searched = search(Driver(lambda pairs, triplets: triplets), most_trials=4, most_frames=60)
    assert [trial["frames"] for trial in searched["trials"]] == [50, 60, 60, 60]
    assert best["frames"] == 60
    (text,) = convergence_warnings({"sampling": 0.001, "md": 0.026, "mesh": None, **searched["errors"]}, 0.05)
    assert "not converged to 5% in the number of frames (2.6%); the mesh (not measured); the cutoff of order 3" in text


def test_a_trial_that_fails_leaves_the_last_good_one():
    too_long = failing(requests.Fit, TooFewFramesError("few"), lambda request: request.parameters["cutoffs"][1] > 3)
    best, searched = search(Driver(noise=0.01, fails=too_long))
    assert (best["settings"]["cutoffs"], searched["errors"]["cutoff_3"]) == ([8.0, 2.5], None)

    best, searched = search(Driver(fails=failing(requests.MoreFrames, MctheatError("no more"))), most_trials=3)
    tried = [(trial["frames"] > 50, bool(trial["kappa_mean"])) for trial in searched["trials"]]
    assert tried == [(False, True), (True, False), (False, True)]
    assert best["frames"] == 50


def test_every_temperature_measures_shared_cutoffs_by_its_own_kappa():
    driver = Driver(lambda pairs, triplets: 2 + 0.01 * pairs + 0.01 * triplets, noise=0.01)
    steps = plan(DYNAMICS, {"convergence": {}}, temperatures=(300, 600), constants_temperature=450)
    cool, hot = (each.results.summary["search"] for each in driver.run(Series(steps)).found)
    assert len(driver.asked(requests.SampleFrames)) == 1
    assert [trial["cutoffs"] for trial in hot["trials"]] == [trial["cutoffs"] for trial in cool["trials"]]
    for name in ("cutoff_2", "cutoff_3"):  # κ is the root of that at 300 K
        assert hot["errors"][name] == pytest.approx(cool["errors"][name] / 2, rel=0.01)
        assert hot["errors"][name] > 0


def test_the_same_outcomes_bring_a_script_back_to_the_same_requests():
    driver, loop = Driver(lambda pairs, triplets: triplets), Temperature(plan(DYNAMICS, {"convergence": {}}))
    first, outcomes = Progression(loop.script()), []
    for _ in range(9):
        outcomes.append([driver.outcome(request) for request in first.requests])
        first.answer(outcomes[-1])
    again = Progression(loop.script())
    for each in outcomes:
        again.answer(each)
    assert first.requests
    assert repr(again.requests) == repr(first.requests)


def corrected(driver, **settings):
    found = driver.run(Temperature(plan(DYNAMICS, {"correction": settings}, has_reference=True)))
    return found.force_constants.summary["labelled"], found.results.summary["trained"]["failure"]


def test_a_correction_labels_until_its_error_meets_the_tolerance_or_its_budget_ends():
    driver = Driver(noise=0.1)
    labelled, failure = corrected(driver, tolerance=0.02)
    assert 25 <= labelled < 50 and not failure
    assert len(driver.asked(requests.Kappa)) == len(driver.asked(requests.Label)) == 2  # the last κ is the result
    assert corrected(Driver(noise=1.0), budget=30) == (30, None)
    driver = Driver()
    assert corrected(driver, budget=0) == (0, None)
    assert not driver.asked(Correct)


def test_a_correction_that_fails_leaves_its_last_round_or_the_trained_potential():
    later = failing(requests.Label, MctheatError("no licence"), lambda request: request.frames.summary["count"] != 13)
    assert corrected(Driver(noise=0.1, fails=later)) == (13, None)
    assert corrected(Driver(fails=failing(requests.Label, MctheatError("no licence")))) == (0, "no licence")
    assert "too few to determine" in corrected(Driver(), budget=2)[1]


def trained(driver, temperatures=(300,), **more):
    summary = driver.run(
        Train(plan(TRAINING, temperatures=temperatures, **{"has_reference": True, **more}))
    ).results.summary
    return summary["stop"], [each["cells"] for each in summary["rounds"]], summary["warnings"]


def test_training_stops_when_the_errors_on_new_cells_settle():
    driver = Driver(force_errors=[0.2, 0.1, 0.095])
    assert trained(driver, (200, 900)) == ("settled", [10, 18, 26, 34], [])
    explored = [(request.round, request.temperature) for request in driver.asked(requests.Explore)]
    assert explored == [(number, each) for number in (1, 2, 3) for each in (200, 550, 900)]
    assert Counter(len(batch) for batch in driver.batches)[3] == 3  # side by side


@pytest.mark.parametrize("facts", [{"force_errors": [0.8, 0.4, 0.2, 0.1]}, {"stable": False}])
def test_training_that_does_not_settle_or_blows_up_spends_its_budget_and_says_so(facts):
    stop, cells, (warning,) = trained(Driver(**facts))
    assert (stop, cells) == ("budget", [10, 18, 26, 34, 40])
    assert "budget was spent" in warning


def test_training_starts_from_given_labels_and_needs_no_reference_then():
    labels = Product({"count": 5, "labelled": True})
    assert trained(Driver(), labels=labels, has_reference=False)[:2] == ("given", [5])
    assert trained(Driver(), labels=labels)[:2] == ("settled", [5, 13, 21])
    with pytest.raises(MctheatError, match="needs a labelled set, or a reference"):
        Train(plan(TRAINING)).check()


def test_a_batch_has_the_relaxed_crystal_then_frames_of_each_run_then_rattled_cells():
    copper, explore = Crystal.from_atoms(bulk("Cu", a=3.6)), {"ensemble": "explore", "supercell": [2, 2, 2]}
    fit = {"lattice": {"potential": {"cell": (1.01 * copper.cell).tolist(), "positions": [[0, 0, 0]]}}}
    runs = [[bulk("Cu", a=a)] for a in (3.5, 3.7)]
    perfect, first, second, rattled = next_batch({}, explore, copper, 300, 1, 4, fit, runs)
    assert perfect.get_volume() == pytest.approx(8 * 1.01**3 * copper.volume)
    assert [first, second] == [run[0] for run in runs]
    assert len(rattled) == 8
    assert np.ptp(rattled.get_all_distances(mic=True)[0, 1:4]) > 1e-3


def test_a_series_trains_first_and_fails_with_its_training():
    steps = plan(DYNAMICS, TRAINING, temperatures=(300, 600), constants_temperature=450, has_reference=True)
    driver = Driver(noise=0.01)
    curve = driver.run(Series(steps))
    assert {request.temperature for request in driver.asked(requests.Explore)} == {450}
    assert [request.plan.potential for request in driver.asked(Temperature)] == [curve.training.potential] * 2
    with pytest.raises(NotCrystallineError):
        Driver(fails=failing(requests.Explore, NotCrystallineError("molten"))).run(Series(steps))


def batches_of(driver):
    return [[each.temperature for each in batch] for batch in driver.batches if isinstance(batch[0], Temperature)]


def test_dynamics_runs_its_temperatures_side_by_side_and_the_finished_outlive_the_rest():
    driver = Driver(
        fails=failing(requests.FindCell, NotCrystallineError("npt: molten"), lambda each: each.temperature > 2000)
    )
    curve = driver.run(Series(plan(DYNAMICS, temperatures=(900, 4000, 300), max_concurrent=2)))
    assert batches_of(driver) == [[300, 900], [4000]]
    assert curve.failures == ["4000 K failed in npt: molten"]
    assert [bool(each.results) for each in curve.found] == [True, True, False]


def test_gaussian_sampling_starts_from_the_last_temperature_that_has_frames():
    driver = Driver(fails=failing(requests.FindCell, MctheatError("lost"), lambda each: each.temperature == 200))
    driver.run(Series(plan(GAUSSIAN, temperatures=(100, 200, 300, 400))))
    starts = [each.start and each.start.summary["temperature"] for each in driver.asked(requests.FindCell)]
    assert starts == [None, 100, 100, 300]


def test_displacements_fit_once_and_share_one_kappa_unless_that_fails():
    steps = plan({"sample": {"sampler": "displacements", **SUPERCELL}}, temperatures=(100, 200, 300))
    for fails, wanted in (
        (lambda request: None, [[100], [200, 300]]),
        (
            failing(requests.Kappa, MctheatError("big"), lambda each: each.temperatures[1:]),
            [[100], [200, 300], [200], [300]],
        ),
    ):
        driver = Driver(lambda *cutoffs: 2.0, fails=fails)
        found = driver.run(Series(steps)).found
        assert [request.temperatures for request in driver.asked(requests.Kappa)] == wanted
        assert len(driver.asked(requests.Fit)) == 1
        assert [each.conductivity.summary["kappa_mean"] for each in found] == [8, 2**1.5, 2]
    curve = Driver(fails=failing(requests.Fit, TooFewFramesError("fit: few"))).run(Series(steps))
    assert curve.failures == ["100 K failed in fit: few"]
