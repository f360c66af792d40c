"""The growth of the supercell and the cutoffs, and a measured cell, with the driver that makes its outcomes up."""

import numpy as np
import pytest
from test_loops import DIAMOND, Driver, failing, plan

from aiida_mctheat.core.crystal.sublattices import holds
from aiida_mctheat.core.errors import ImaginaryModesError, TooLargeError
from aiida_mctheat.pipeline import requests
from aiida_mctheat.pipeline.script import Product
from aiida_mctheat.pipeline.series import Series
from aiida_mctheat.pipeline.temperature import Temperature
from aiida_mctheat.protocols.choose import choose_growth
from aiida_mctheat.sampling.phases import SymmetryBrokenError
from aiida_mctheat.sampling.sampler import parse_sampler

SAMPLE = {"sampler": "canonical", "supercell": [3, 3, 3], "frames": 64, "kappa_tolerance": 0.03, "most_frames": 600}
STEPS = {"sample": SAMPLE, "fit": {"cutoffs": [4.9, 3.6], "blocks": 8, "shortened": True}, "growth": {}}


class Ranged(Driver):
    """`errors` gives those of the ranges, from the atoms and the cutoff of order 3."""

    def __init__(self, errors=lambda sites, cutoff: {}, noise=0.1, fit=None, **more):
        super().__init__(noise=noise, **more)
        self.errors, self.fit = errors, fit or {}

    def SampleFrames(self, request):
        matrix = np.array(request.parameters["supercell"])
        matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
        known = {"sites": len(DIAMOND) * round(abs(np.linalg.det(matrix))), "supercell": matrix.tolist()}
        known["held_stress"] = request.parameters.get("stress") or (-request.temperature * np.eye(3)).tolist()
        return Product({**super().SampleFrames(request).summary, **known})

    def Fit(self, request):
        return Product({**super().Fit(request).summary, **self.fit})

    def Kappa(self, request):
        (found,), fit = super().Kappa(request), request.force_constants.summary
        errors = {"supercell": 0.01, "cutoff_3": 0.01, **self.errors(fit["sites"], fit["settings"]["cutoffs"][1])}
        return [Product({**found.summary, "error_budget": found.summary["error_budget"] | errors})]


def grown(driver, *steps):
    found = driver.run(Temperature(plan(STEPS, *steps)))
    fit = found.force_constants.summary
    assert found.samples.summary["sites"] == fit["sites"]
    return fit["sites"], fit["frames"], fit["settings"]["cutoffs"], found


def limits_of(driver):
    return [sorted(request.parameters.get("error_limits", ())) for request in driver.asked(requests.Kappa)]


def test_small_errors_take_one_kappa():
    assert grown(driver := Ranged())[:3] == (54, 64, [4.9, 3.6])
    assert limits_of(driver) == [["cutoff_3", "md", "supercell"]]


def test_the_supercell_grows_until_its_error_is_met_and_order_2_reaches_with_it():
    sites, frames, cutoffs, found = grown(Ranged(lambda sites, _: {"supercell": 6 / sites}))
    assert 150 <= sites < 150 * 2.4 and frames == 64
    assert cutoffs[0] > 6.5 and cutoffs[1] == 3.6
    assert found.results.summary["growth"]["steps"][0].startswith("the supercell leaves an error of 11.1%, so going on")


def test_a_cutoff_grows_with_no_new_frames():
    driver = Ranged(lambda _, cutoff: {"cutoff_3": 0.1 if cutoff < 3.9 else 0.01})
    sites, frames, cutoffs, _ = grown(driver)
    assert (sites, frames, cutoffs[0]) == (54, 64, 4.9) and 3.98 < cutoffs[1] < 4.8
    assert len(driver.asked(requests.FindCell)) == 1


def test_frames_come_first_while_their_noise_may_be_all_that_a_range_shows():
    driver = Ranged(noise=0.4)
    driver.errors = lambda *_: {"supercell": 0.01 if driver.asked(requests.MoreFrames) else 0.06}
    sites, frames, *_ = grown(driver)
    assert sites == 54 and 0.4 / frames**0.5 < 0.03


@pytest.mark.parametrize(("budget", "most"), [({"most_atoms": 130}, 128), ({"most_rounds": 1}, 128)])
def test_at_the_end_of_the_budget_kappa_is_computed_whatever_its_error(budget, most):
    driver = Ranged(lambda *_: {"supercell": 0.2})
    sites, *_, found = grown(driver, {"growth": budget})
    assert 54 < sites <= most and found.conductivity
    assert "supercell" not in limits_of(driver)[-1]


@pytest.mark.parametrize(("noise", "has_grown"), [(0.3, True), (0.6, False)])
def test_all_supercells_share_one_budget_of_forces(noise, has_grown):
    driver = Ranged(lambda *_: {"supercell": 0.07 * bool(driver.asked(requests.MoreFrames))}, noise=noise)
    sites, frames, *_, found = grown(driver, {"growth": {"most_atoms": 130}})
    first = max(each.frames for each in driver.asked(requests.MoreFrames) if each.samples.summary["sites"] == 54)
    assert found.conductivity and (sites > 54) == has_grown
    assert 54 * first + has_grown * sites * frames <= 54 * SAMPLE["most_frames"]


def test_a_supercell_stays_if_its_second_order_could_reach_no_farther():
    assert grown(Ranged(lambda *_: {"supercell": 0.2}), {"growth": {"most_parameters": 1}})[0] == 54


def test_unexplained_forces_lengthen_what_they_point_to():
    fit = {"thermal": True, "unexplained": 0.5}
    assert grown(Ranged(fit={**fit, "left": {"pairs": 0.6}}))[0] > 54
    assert grown(Ranged(fit=fit))[2][1] > 3.9
    assert grown(Ranged(fit={**fit, "left": {"noise": 0.9}}))[:3] == (54, 64, [4.9, 3.6])


def test_a_smaller_unexplained_force_adds_one_shell_to_order_3_alone():
    steps = {"fit": {**STEPS["fit"], "cutoffs": [4.9, 3.6, 2.6]}}
    low, some, much = (grown(Ranged(fit={"thermal": True, "unexplained": x}), steps)[2] for x in (0.2, 0.3, 0.5))
    assert low == [4.9, 3.6, 2.6]
    assert some == [4.9, much[1], 2.6] and much[1] > 3.9 and much[2] > 3


def imaginary(is_real, when):
    error = ImaginaryModesError("soft")
    error.diagnosis = {"wavevector": [0.48, 0.48, 0.48], "is_real": is_real}
    return failing(requests.Kappa, error, lambda request: when(request.force_constants.summary))


def test_an_imaginary_mode_gets_a_supercell_that_holds_it_unless_it_is_real():
    *_, found = grown(Ranged(fails=imaginary(None, lambda fit: fit["sites"] == 54)))
    assert found.conductivity and holds(np.array(found.samples.summary["supercell"]), np.full(3, 0.5))
    sites, *_, found = grown(Ranged(fails=imaginary(True, lambda fit: True)))
    assert (sites, found.failure.cause) == (54, "IMAGINARY_MODES")


def test_a_whole_second_order_that_is_imaginary_first_gets_a_cutoff():
    whole = {"fit": {**STEPS["fit"], "whole_supercell": [2], "weighted": True}}
    sites, *_, found = grown(Ranged(fails=imaginary(None, lambda fit: fit["settings"]["whole_supercell"])), whole)
    assert sites == 54 and found.conductivity


def test_a_larger_supercell_that_fails_leaves_the_last_unless_it_changes_its_phase():
    def driver(error):
        fails = failing(requests.FindCell, error, lambda request: request.parameters["supercell"] != [3, 3, 3])
        return Ranged(lambda *_: {"supercell": 0.2}, fails=fails)

    sites, *_, found = grown(driver(TooLargeError("no room")))
    assert sites == 54 and found.results.summary["growth"]["steps"][-1].endswith("the last ones stand: no room")
    found = driver(SymmetryBrokenError("tilted")).run(Temperature(plan(STEPS)))
    assert found.failure.cause == "SYMMETRY_BROKEN" and not found.force_constants


def test_the_next_temperature_starts_in_the_supercell_that_has_grown():
    driver = Ranged(lambda sites, _: {"supercell": 3 / sites})
    cool, hot = driver.run(Series(plan(STEPS, temperatures=(300, 600)))).found
    assert [request.temperature for request in driver.asked(requests.FindCell)] == [300, 300, 600]
    assert cool.force_constants.summary["settings"] == hot.force_constants.summary["settings"]


def test_what_the_user_has_chosen_does_not_grow():
    assert choose_growth("fast", {"md": {"supercell": [3, 3, 3]}}, dear=False)["most_atoms"] == 0
    assert choose_growth("fast", {"fit": {"cutoffs": [5, 4]}}, dear=False)["cutoff_tolerance"] is None
    assert choose_growth("fast", {}, dear=True)["supercell_tolerance"] is None
    assert (
        choose_growth("fast", {"md": {"supercell": [3, 3, 3]}, "growth": {"most_atoms": 99}}, False)["most_atoms"] == 99
    )


def test_a_measured_cell_is_sampled_at_its_own_temperature_for_the_stress_that_all_others_take():
    driver, sample = Ranged(), {**SAMPLE, "cell": "measured", "measured_at": 295}
    driver.run(Series(plan(STEPS, {"sample": sample}, temperatures=(100, 200, 295, 500))))
    loads = [(each.temperature, parse_sampler(each.parameters).load) for each in driver.asked(requests.FindCell)]
    found = [(temperature, load if load is None else load[0, 0]) for temperature, load in loads]
    assert found == [(295, None), (100, -295), (200, -295), (295, None), (500, -295)]
