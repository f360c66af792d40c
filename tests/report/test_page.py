"""What a referee reads: the facts, the methods, the captions, and which points share a curve."""

import re
import shutil
from dataclasses import replace
from html import unescape

import models
import numpy as np
import pytest
from conftest import Session

from aiida_mctheat import api
from aiida_mctheat.core.errors import SettingsError
from aiida_mctheat.report import markup, methods, plots
from aiida_mctheat.report.contents import Contents
from aiida_mctheat.report.page import html_report
from aiida_mctheat.report.series import cases, formula_text

OPTIONS = api.KappaOptions(mesh=(3, 3, 3), sigma=1)
pytestmark = pytest.mark.filterwarnings("ignore:GaP has no Born charges", "ignore:one q-point and its star")


def results(model, temperatures, **values):
    return api.compute_conductivities(model(orders=(2, 3)).force_constants(), OPTIONS.updated(**values), temperatures)


def lines(axes):
    """The labels of the curves that are drawn as lines, and their temperatures or pressures."""
    drawn = (line for line in axes.lines if line.get_linestyle() != "None")
    return [(line.get_label(), line.get_xdata()) for line in drawn]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """A report of files, from frames to κ with all its analysis, and with measurements."""
    session = Session(tmp_path_factory.mktemp("report"))
    api.write_samples(session.folder / "frames.h5", models.zincblende().samples(np.diag([3, 3, 3]), 12))
    session.mctheat("fit", "frames.h5", "--cutoffs", "3.6,2.5,2.5", "--output", "ifc.h5")
    words = "--mesh", 3, 3, 3, "--sigma", 1, "--insight", "--spectra", "--composition", "69Ga", "--output", "kappa.h5"
    session.mctheat("kappa", "ifc.h5", "--temperatures", "300,600", *words)
    (session.folder / "lab.csv").write_text("T (K);κ (W/m/K);error\n280;31,5;2\n500;18;1,5\n")
    session.mctheat("report", "kappa-300K.h5", "kappa-600K.h5", "--measured", "lab.csv")
    return session.folder / "report.html"


def test_it_opens_with_what_was_computed(page):
    text = page.read_text()
    assert re.findall("<h2>(.*?)</h2>", text)[0] == "What was computed"
    facts = dict(re.findall("<tr><td>(.*?)</td><td>(.*?)</td></tr>", text.partition("<h4>")[0]))
    assert facts["Crystal"].startswith("GaP (69Ga)")
    assert facts["Space group"] == "F-43m (216)"
    assert facts["Supercell"] == "54 atoms, with the matrix (3 0 0; 0 3 0; 0 0 3)"
    assert facts["Cutoffs"] == "3.60 Å at order 2, 2.50 Å at order 3 and 2.50 Å at order 4"
    assert (facts["Frames"], facts["Mesh"], facts["Forces"]) == ("12", "3×3×3 points, as given", "not recorded")
    assert "<td>600</td><td>4.8000</td><td>4.8000</td><td>4.8000</td><td>90.00</td>" in text


def test_the_methods_cite_each_listed_work_and_only_what_was_used(page):
    text = unescape(page.read_text())
    (paragraph,) = re.findall("<p class=methods>(.*?)</p>", text)
    works = re.findall("<li>(.*?)</li>", text.partition("<ol class=references>")[2])
    marks = [int(mark) for group in re.findall(r"\[([\d, ]+)\]", paragraph) for mark in group.split(",")]
    assert list(dict.fromkeys(marks)) == list(range(1, len(works) + 1))
    assert all(words in paragraph for words in ("12 configurations", "54 atoms", "four-phonon", "3×3×3"))
    assert not any(name in " ".join(works) for name in ("Thompson", "Gonze", "Huber", "Blöchl", "Tamura"))


def test_each_caption_names_its_crystal_and_the_modes_their_temperature(page):
    text = unescape(page.read_text())
    captions = re.findall("<figcaption>(.*?)</figcaption>", text, re.DOTALL)
    assert len(captions) > 20
    assert all("GaP (69Ga)" in caption for caption in captions)
    assert "measurements (lab)" in captions[0]
    modes = text.partition("<h2>Modes")[2].partition("<h2>")[0]
    assert all(re.search("at [36]00 K", caption) for caption in re.findall("<figcaption>(.*?)</figcaption>", modes))


@pytest.mark.long
def test_in_a_browser_nothing_is_cut_off_and_nothing_is_fetched(page):
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program) as browser:
        tab, requests = browser.new_page(), []
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(page.as_uri())
        while (closed := tab.locator("details:not([open]) > summary")).count():
            closed.first.click()
        tab.evaluate("scrollTo(0, 0)")
        for width, columns in (1280, 3), (360, 1):
            tab.set_viewport_size({"width": width, "height": 800})
            assert 0 < tab.get_by_text("F-43m (216)", exact=True).bounding_box()["y"] < 800
            assert tab.evaluate("document.documentElement.scrollWidth") <= width
            images = tab.evaluate("[...document.images].map(image => [image.naturalWidth, image.width, image.x])")
            natural, shown, places = np.transpose(images)
            assert (natural > 0).all()
            assert (shown > 300).all()
            assert len(set(places)) == columns
            pairs = tab.evaluate("[...document.querySelectorAll('.pairs')].map(each => each.offsetWidth)")
            assert max(pairs) <= width - 32
    assert [url for url in requests if not url.startswith("data:")] == [page.as_uri()]


def test_a_power_law_needs_three_temperatures():
    rows = Contents.of(results(models.diamond, [300, 450, 600], classical=True, scattering=["3ph"])).summaries
    assert not lines(plots.plot_kappa(rows[:2]))
    assert [label for label, _ in lines(plots.plot_kappa(rows))] == ["mean ∝ $T^{-1.00}$"]


def test_unlike_crystals_theories_and_isotopes_share_no_curve(monkeypatch):
    monkeypatch.setattr(markup, "_figure", lambda axes, caption: "")  # the drawing takes the time
    found = [*results(models.diamond, [200, 400]), *results(models.zincblende, [300, 500])]
    found += [*results(models.diamond, [600], masses="Si=30"), *results(models.zincblende, [700], scattering=["3ph"])]
    study = Contents.of(found)
    assert list(study.cases()) == ["Si, masses 28.085", "GaP, 3ph + isotope", "Si, masses 30", "GaP, 3ph"]
    assert not lines(plots.plot_kappa(study.summaries))
    assert {tuple(x) for _, x in lines(plots.plot_parts(study.summaries))} == {(200, 400), (300, 500), (600,), (700,)}
    assert len(set(study.names())) == 6
    assert list(cases(2 * study.summaries[:1])) == ["Si, run 1", "Si, run 2"]
    text = html_report(replace(study, results=study.results[:3], summaries=study.summaries[:3]))
    assert text.count("<p class=methods>") == 2
    with pytest.raises(SettingsError, match="need the column 'formula'"):
        html_report(replace(study, measured=[{"temperature": 300, "kappa": 1, "formula": None}]))


def test_results_of_unlike_origin_share_no_curve():
    (row,) = Contents.of(results(models.diamond, [300])).summaries

    def at(temperature, fitted=None, **origin):
        return {**row, "temperature": temperature, "origin": {"temperature": fitted or temperature, **origin}}

    held = cases([at(200, 10), at(300), at(300, 10), at(450)])
    assert held == {"Si, constants of 10 K": [0, 2], "Si, constants of each temperature": [1, 3]}
    assert list(cases([at(300), at(600, 300)]).values()) == [[0, 1]]
    assert list(cases([at(200, source=2), at(300, source=1), at(300, source=2)]).values()) == [[0, 2], [1]]
    thick = {**at(600), "settings": {**row["settings"], "thickness": 3}}
    for other in at(600, beads=16), at(600, files="another"), {**at(600), "polar": True}, thick:
        assert len(cases([at(300), other])) == 2


def test_a_limit_is_claimed_only_where_it_was_reached():
    study = Contents.of(results(models.diamond, [300]))
    for error, claimed in (0.01, True), (0.2, False), (None, False):
        study.summaries[0]["error_budget"] = {"sampling": 0, "mesh": error}
        text = methods.paragraph(study, methods.Citations())
        assert ("has not converged" not in text) == claimed
        assert "extrapolated" not in text


def test_measurements_are_drawn_where_they_belong():
    points = [{"temperature": t, "kappa": k, "pressure": p, "label": "x"} for t, k, p in ((301, 5, 2), (500, 7, 0))]
    rows = Contents.of(results(models.diamond, [300])).summaries
    rows = [{**rows[0], "applied_pressure": pressure} for pressure in (0, 4)]
    by_temperature, by_pressure = plots.plot_kappa(rows, measured=points), plots.plot_pressure(rows, measured=points)
    assert [each[0].get_xydata().tolist() for each in by_temperature.containers[2:]] == [[[301, 5]], [[500, 7]]]
    assert [each[0].get_xydata()[:, 0].tolist() for each in by_pressure.containers] == [[0, 4], [2]]


def test_formulas_have_their_usual_order():
    usual = {"ClNa": "NaCl", "O3SrTi": "SrTiO3", "ClLi3O": "Li3ClO", "AsB": "BAs", "CSi": "SiC", "HLi": "LiH"}
    assert {hill: formula_text({"formula": hill}) for hill in usual} == usual
