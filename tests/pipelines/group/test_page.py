"""group.html in a browser, and the figures for a paper."""

import json
import xml.etree.ElementTree as ET

import numpy as np
import pytest
from PIL import Image
from selenium.webdriver import Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

from smallvessel.reports.page import render_page

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("group page")]


@pytest.fixture(scope="module")
def study(make_example):
    """The site goes with the group. The controls sort last, and one of them has no WMH."""
    example = make_example(people=12, harmonized=True, groups=("healthy", "CADASIL $x$"), rescan_every=1)
    example.set_people(site=list("AB") * 6)
    for number, share in enumerate(np.random.default_rng(0).uniform(0, 0.2, (12, 2))):
        example.add_change(number)
        table = {"tract": [f"Superior_Longitudinal_Fasciculus_2_{side}" for side in "LR"], "wmh_share": share}
        example.write(example.file(number, "anat/atlas-HCP1065_lesions.tsv"), table)
        chapters = dict.fromkeys(("ses-1", "ses-2"), "<p style='height: 300vh'></p>")
        (example.out / f"sub-{number:04}.html").write_text(render_page(f"sub-{number:04}", chapters))
    example.set_markers(0, wmh_volume_ml=0)
    models = ["--model", "psmd ~ group + age", "age ~ log1p(wmh_volume_ml)"]
    assert example.run(*models, but=("figures", "lesion-model", "lesion-tests")) == 0
    return example


@pytest.fixture
def page(study, browser):
    browser.get("about:blank")
    browser.get((study.out / "group.html").as_uri())
    yield browser
    browser.set_window_size(1280, 1000)


def choose(page, control, text):
    Select(page.find_element("id", control)).select_by_visible_text(text)


def each(page, selector, expression):
    return page.execute_script(
        f"return [...document.querySelectorAll(arguments[0])].map(e => {expression})", selector
    )


def test_a_point_opens_its_visit_and_going_back_keeps_charts_and_controls_together(page):
    def state():
        controls = each(page, "select, input", "e.value + e.checked")
        return (
            controls,
            each(page, "#distribution, #lesion-value", "e.innerHTML"),
            each(page, "#lesion-map", "e.src"),
        )

    choose(page, "marker", "psmd")
    page.find_element("id", "lesion-slider").send_keys(Keys.END)
    chosen = state()
    assert "psmd" in chosen[1][0]
    page.find_element("css selector", "#distribution a[href='sub-0003.html#ses-2']").send_keys(Keys.ENTER)
    WebDriverWait(page, 30).until(lambda _: page.title.startswith("sub-0003"))
    assert each(page, ":target", "e.textContent") == ["ses-2"]
    assert each(page, "a[href='group.html']", "e.textContent") == ["Group report"]
    page.back()
    WebDriverWait(page, 30).until(lambda _: state() == chosen)
    page.refresh()
    assert state() == chosen


def test_a_group_has_one_colour_in_every_chart_and_figure(study, page):
    dots = each(page, ".dot", "[e.textContent.slice(4, 8) % 2, e.getAttribute('fill')]")
    assert len(dots) > 2 * 24 and set(map(tuple, dots)) == {(0, "#0072b2"), (1, "#d55e00")}
    forest = (study.out / "group/figures/forest_disease.svg").read_text()
    assert "#d55e00" in forest and "#0072b2" not in forest


@pytest.mark.parametrize("marker", ["wmh_volume_ml", "skeleton_fa"])
def test_boxes_lie_among_their_points_in_every_view(page, marker):
    choose(page, "marker", marker)
    for signal in (0, 1):
        page.execute_script("document.getElementById('signal').value = arguments[0]", signal)
        for _ in ("logarithmic", "linear"):
            page.execute_script("document.getElementById('logarithmic').click()")
            boxes = np.array(each(page, "#distribution .box", "[e.getBBox().y, e.getBBox().height]"))
            heights = each(page, "#distribution .dot", "e.cy.baseVal.value")
            assert len(boxes) == 2 and (boxes[:, 1] > 0).all()
            assert min(heights) - 1 <= boxes[:, 0].min() and boxes.sum(axis=1).max() <= 308


def test_results_come_first_with_their_warnings_and_true_captions(study, page):
    assert each(page, "article", "e.id")[0] == "results"
    for name in ("disease", "model_markers"):
        text = each(page, f"[data-table='statistics/{name}.tsv']", "e.innerText")[0]
        assert "p_bonferroni and p_fdr are corrected" in text and "p is uncorrected" in text
        assert "† Site is wholly confounded with group" in text
    assert "against themselves" in each(page, "[data-table='left_out.tsv']", "e.innerText")[0]
    assert not study.table("lesions/lesion_tests")["model"].str.contains("wmh").any()
    assert page.get_log("browser") == []


def test_tables_fit_1300_pixels_and_charts_keep_their_type_at_600(page):
    page.set_window_size(1300, 1000)
    each(page, "details", "e.open = true")
    assert max(each(page, ".scroll", "e.scrollWidth - e.clientWidth")) == 0
    page.set_window_size(600, 1000)
    WebDriverWait(page, 30).until(lambda _: min(each(page, ".plot > svg", "e.getScreenCTM().a")) > 0.95)
    assert page.execute_script("return document.documentElement.scrollWidth") <= 600


def test_each_figure_is_an_svg_and_a_png_of_300_dpi(study):
    names = study.table("figures/figures")["figure"].tolist()
    kinds = {
        "flow",
        "forest_disease",
        "forest_model-2",
        "forest_tracts_model-1",
        "scatter_model-1",
        "scatter_wmh",
    }
    assert kinds | {"trajectories", "lesions_growth", "lesions_group-all_probseg"} <= set(names)
    texts = {}
    for name in names:
        with Image.open(study.out / f"group/figures/{name}.png") as picture:
            assert picture.info["dpi"] == pytest.approx((300, 300), abs=0.01) and picture.width == 2010
        texts[name] = " ".join(ET.parse(study.out / f"group/figures/{name}.svg").getroot().itertext())
    d = study.table("statistics/disease")["effect_size"][0]
    assert f"{d:.2f} [" in texts["forest_disease"] and "wholly confounded" in texts["forest_disease"]
    assert "CADASIL $x$: 6" in texts["flow"]
    assert "_2_L" in texts["forest_tracts_model-1"] and "_2_R" in texts["forest_tracts_model-1"]


def test_the_columns_of_tracts_and_growth_are_described(study):
    for name in ("tracts", "statistics/model_tracts", "lesions/lesion_growth"):
        sidecar = json.loads((study.out / f"group/{name}.json").read_text())
        assert all(sidecar[column]["Description"] != column for column in study.table(name))
