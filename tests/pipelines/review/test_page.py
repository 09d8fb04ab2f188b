"""The review page in Chromium, used as a rater uses it."""

import csv
import shutil

import numpy as np
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.keys import Keys

from smallvessel.algorithms.wmh.lesions import lesions_at
from smallvessel.interfaces.io.ratings import read_ratings
from smallvessel.interfaces.io.tables import read_table

pytestmark = pytest.mark.xdist_group("review_page")
NOTE = '=1+1 <img src=x onerror=alert(1)> "née"; a, b'
SUM_OF_THE_SLICE = """
const {picture} = cutSlice(viewer.volume, viewer.volume, 2, viewer.cursor[2], [0, 255]);
return picture.data.reduce((sum, value, at) => sum + (at % 4 ? 0 : value), 0);
"""


def outline(pixels):
    return (pixels[..., 0] > 200) & (pixels[..., 1] < 100)


def test_a_copy_of_the_folder_shows_every_slice_of_doubtful_sessions_first(published, rater, tmp_path):
    published.add("01")
    published.add("02", flags={"noisy_flair": "</script><b>Noisy.</b>"}, diffusion=True)
    (published.bids / "sub-03").mkdir()
    (published.bids / "participants.tsv").write_text(
        "participant_id\tgroup\nsub-01\tcontrol\nsub-02\t<i>patient</i>\n"
    )
    published.review()
    rater.visit(shutil.move(published.out, tmp_path / "copy") / "review.html", "Ada")
    assert rater.texts(".card b") == ["sub-02", "sub-01", "sub-03"]
    rater.press(Keys.ENTER)
    assert "</script><b>Noisy.</b>" in rater.text("#doubts")
    assert "<i>patient</i>" in rater.text("#covariates")
    rater.press("b")
    assert "patient" not in rater.text("body")

    large, small = rater.bright_spots()
    assert large[0] < small[0] and large[1] < small[1], "left is on the left, and the front at the top"
    assert outline(rater.pixels()).any()
    rater.press("o")
    plain = rater.pixels()
    assert not outline(plain).any()
    rater.press("]]")
    assert rater.pixels().mean() > plain.mean() + 5
    rater.press("r")
    assert (rater.pixels() == plain).all()

    flair = published.head()[0].data
    rater.press(Keys.HOME)
    brightness = []
    for _ in range(flair.shape[2]):
        brightness.append(rater.script(SUM_OF_THE_SLICE))
        rater.press(Keys.UP)
    assert np.array(brightness) * 2.2 / 255 == pytest.approx(flair.sum((0, 1)), rel=0.02, abs=15)
    assert rater.text("#position") == "Axial slice 16 of 16"

    rater.press(" ")
    assert "b0" in rater.text("#checks")
    rater.wait(lambda: rater.script("return $('checks').querySelector('img').naturalWidth > 500"))
    colour = rater.pixels()
    assert colour[len(colour) // 2, colour.shape[1] // 2].argmax() == 1, "fibres run from back to front"
    rater.press("f", " ")
    assert rater.text("#name") == "sub-01"
    rater.press(Keys.RIGHT, "p", Keys.ESCAPE)
    assert rater.texts(".badge") == ["WMH", "Diffusion fail", "WMH"]
    rater.press("www")
    assert rater.texts(".card b") == ["sub-02"]


def test_a_long_sheet_shows_what_is_scrolled_or_moved_to(published, rater):
    published.add("000")
    for number in range(120):
        (published.bids / f"sub-{number:03d}").mkdir()
    rater.visit(published.review(), "Ada")
    assert "sub-119" not in rater.texts(".card b")
    rater.script("$('cards').scrollTop = 1e6")
    rater.wait(lambda: "sub-119" in rater.texts(".card b"))
    in_sight = "return document.querySelector('.chosen').getBoundingClientRect().toJSON()"
    for keys, name in ((Keys.RIGHT, "sub-001"), (Keys.END + Keys.ENTER + Keys.ESCAPE, "sub-119")):
        rater.press(keys)
        assert rater.text(".chosen b") == name
        assert (
            0
            < rater.script(in_sight)["top"]
            < rater.script(in_sight)["bottom"]
            <= rater.script("return innerHeight")
        )


def test_another_visit_is_shown_aligned(published, rater):
    published.add("01", "1")
    published.add("01", "2", degrees=20, shift=6)
    rater.visit(published.review(), "Ada")
    rater.press(Keys.ENTER)
    rater.wait(lambda: len(rater.texts("#panes canvas")) == 2)
    own, other = rater.bright_spots(0), rater.bright_spots(1)
    pixels_per_mm = np.linalg.norm(own[0] - own[1]) / np.hypot(30, 30)
    assert np.abs(own - other).max() / pixels_per_mm < 0.75


def test_work_survives_a_reload_a_spreadsheet_and_another_browser(published, rater):
    published.add("007")
    page = published.review()
    rater.visit(page, "Zoë")
    rater.press(Keys.ENTER)
    large, small = rater.bright_spots()
    for spot in (large, large, small):
        rater.click(*spot)
    rater.press("jx")
    ActionChains(rater.browser).key_down(Keys.CONTROL).send_keys("z").key_up(Keys.CONTROL).perform()
    rater.press("u2n" + NOTE + Keys.ENTER)
    rater.reload()
    assert rater.texts("#form [aria-pressed=true]") == ["Unsure u", "2"]
    assert rater.text("#save") == "Save (1 new)"

    saved = rater.save()
    (rating,) = read_ratings([saved])
    assert (rating.name, rating.rater, rating.verdict, rating.fazekas) == ("sub-007", "Zoë", "unsure", 2)
    assert rating.note == NOTE and read_table(saved)[0]["note"] == f"'{NOTE}"
    mask = published.head()[2].data
    for clicks, lesion in (
        (rating.infarcts, published.lesions[0]),
        (rating.false_lesions, published.lesions[1]),
    ):
        assert (lesions_at(mask, clicks)[0] == published.head([lesion])[2].data).all()

    (row,) = read_table(saved)
    for encoding, separator in (("utf-16", "\t"), ("cp1252", ";"), ("utf-8-sig", ",")):
        path = saved.with_name(f"{encoding}.csv")
        with path.open("w", encoding=encoding, newline="") as file:
            rows = [row, row.values(), [""] * len(row), (row | {"participant_id": "sub-99"}).values()]
            csv.writer(file, delimiter=separator).writerows(rows)
        rater.script("localStorage.clear()")
        rater.visit(page)
        assert "sub-99" in rater.load(path)
        rater.press(Keys.ESCAPE)
        assert read_ratings([rater.save()]) == read_ratings([path])
        assert read_ratings([path])[0] == rating
    path = saved.with_name("wrong.txt")
    path.write_text(saved.read_text().replace("unsure", "fine"))
    assert 'was not loaded: row 1 under the header has "fine" as its verdict' in rater.load(path)


def test_a_verdict_lapses_when_the_mask_is_made_anew_and_the_grade_stays(published, rater):
    published.add("01")
    rater.visit(published.review(), "Ada")
    rater.press(Keys.ENTER, "f1jx")
    published.add("01", lesions=published.lesions[:2])
    published.review()
    rater.reload()
    assert "(fail) has lapsed" in rater.text("#doubts")
    assert rater.texts("#form [aria-pressed=true]") == ["1"]
    assert "false" not in rater.text("#lesion")
    rater.press("p", "@Bo" + Keys.ENTER, "f", Keys.ESCAPE, "wwww")
    assert rater.texts(".card b") == ["sub-01"], "the raters disagree"
