"""Which figures a cohort's results allow, with their names and captions."""

import re
from collections.abc import Iterator

from smallvessel.reports.group.colours import NEUTRAL, group_colours
from smallvessel.reports.group.data import PublishedGroup, Row, model_number, read_rows, read_sessions, split
from smallvessel.reports.group.drawing import Drawing, clipped
from smallvessel.reports.group.flow_chart import flow_chart
from smallvessel.reports.group.forest import Block, forest_plot
from smallvessel.reports.group.map_plots import probability_plot, scaled_plot, significance_plot
from smallvessel.reports.group.maps import LesionPictures, growth_pictures, significant_maps
from smallvessel.reports.group.marker_plots import scatter_plot, trajectory_plot
from smallvessel.resources.marker_definitions import headlines

_MOST_LINES = 64
_MOST_PANELS = 6
_MOST_TRACTS = 20
_CONTROLS = {"pooled": "all controls", "same site": "controls of the same site"}
_RATIOS = {"odds_ratio": "Odds ratio", "hazard_ratio": "Hazard ratio"}
_SIZES = {"cohen_d": "Cohen's d", "standardized_beta": "Standardized slope"}
_ADJUSTED = "Each point is a session, with the model's other terms set to their means; black is the fit."


def paper_figures(published: PublishedGroup) -> Iterator[Drawing]:
    colours = group_colours(published)
    if flow := read_rows(published, "flow"):
        yield Drawing("flow", flow_chart(flow), "Who was left out, and why.", "flow.tsv")
    yield from _disease(published, colours)
    yield from _models(published, colours)
    yield from _tracts(published)
    yield from _trajectories(published, colours)
    yield from _against_wmh(published, colours)
    yield from _maps(published)


def _variants(rows: list[Row]) -> Iterator[tuple[str, str, list[Row]]]:
    """Unharmonized and harmonized rows, with what to add to a name and to a caption."""
    for (harmonized,), own in split(rows, "harmonized").items():
        yield "_desc-harmonized" * harmonized, ", after harmonization" * harmonized, own


def _by(rows: list[Row], column: str) -> dict[str, Row]:
    return {row[column]: row for row in rows}


def _drawable(rows: list[Row]) -> list[Row]:
    return [row for row in rows if None not in (row["effect_ci_low"], row["effect_ci_high"])]


def _forest(name: str, blocks: list[Block], axis: str, caption: str, source: str) -> Drawing:
    shown = blocks[:1]
    for block in blocks[1:]:
        if sum(len(one.rows) + 1 for one in (*shown, block)) <= _MOST_LINES:
            shown.append(block)
    caption += " Lines are 95% intervals." + " The table has further rows." * (len(shown) < len(blocks))
    return Drawing(name, forest_plot(shown, axis, axis in _RATIOS.values()), caption, source)


def _disease(published: PublishedGroup, colours: dict[str, str]) -> Iterator[Drawing]:
    pooled = [row for row in _drawable(read_rows(published, "statistics/disease")) if row["site"] == "all"]
    for desc, said, rows in _variants(pooled):
        blocks = [
            Block(f"{group} against {_CONTROLS[controls]}", _by(own, "marker"), colours.get(group, NEUTRAL))
            for (group, controls), own in split(rows, "group", "controls").items()
        ]
        caption = f"Patients less controls{said}."
        yield _forest(f"forest_disease{desc}", blocks, "Cohen's d", caption, "statistics/disease.tsv")


def _models(published: PublishedGroup, colours: dict[str, str]) -> Iterator[Drawing]:
    source, points = (
        "statistics/model_markers",
        split(read_rows(published, "statistics/model_points"), "model"),
    )
    for (model,), estimates in split(read_rows(published, source), "model").items():
        number = model_number(published, model)
        for desc, said, rows in _variants(_drawable(estimates)):
            scales: dict[str | None, list[Row]] = {}
            for row in rows:
                scales.setdefault(row["effect_kind"] if row["effect_kind"] in _RATIOS else None, []).append(
                    row
                )
            for ratio, own in scales.items():
                sizes = [name for kind, name in _SIZES.items() if any(r["effect_kind"] == kind for r in own)]
                axis = _RATIOS[ratio] if ratio else " or ".join(sizes).replace("or S", "or s")
                kind = f"_{ratio.partition('_')[0]}" if ratio and len(scales) > 1 else ""
                name = f"forest_model-{number}{kind}{desc}"
                yield _forest(name, _model_blocks(own), axis, f"The model {model}{said}.", f"{source}.tsv")
        for desc, said, rows in _variants(points.get((model,), [])):
            figure = scatter_plot(_panels(rows), colours, _warning(estimates, rows[0]))
            caption = f"The first term of {model}{said}. {_ADJUSTED}"
            yield Drawing(f"scatter_model-{number}{desc}", figure, caption, "statistics/model_points.tsv")


def _tracts(published: PublishedGroup) -> Iterator[Drawing]:
    source = "statistics/model_tracts"
    loads = [row for row in _drawable(read_rows(published, source)) if "wmh" in row["measure"]]
    for (model,), rows in split(loads, "model").items():
        strongest = sorted(rows, key=lambda row: row["p"])[:_MOST_TRACTS]
        blocks = [
            Block(term, _by(own, "tract"), NEUTRAL) for (term,), own in split(strongest, "term").items()
        ]
        caption = f"WMH load in the {len(strongest)} tracts with the least p, by the first term of {model}."
        name = f"forest_tracts_model-{model_number(published, model)}"
        yield _forest(name, blocks, _SIZES[rows[0]["effect_kind"]], caption, f"{source}.tsv")


def _warning(estimates: list[Row], point: Row) -> str | None:
    own = [row for row in estimates if row["term"].partition("[")[0] == point["term"]]
    return next((row["warning"] for row in own if row.get("warning")), None)


def _model_blocks(rows: list[Row]) -> list[Block]:
    """One outcome's terms, or for several outcomes a block for each term."""
    heading, label = ("marker", "term") if len(split(rows, "marker")) == 1 else ("term", "marker")
    return [Block(name, _by(own, label), NEUTRAL) for (name,), own in split(rows, heading).items()]


def _panels(rows: list[Row]) -> dict[str, list[Row]]:
    """The rows by marker; of too many markers, the headline ones first."""
    markers = {marker: own for (marker,), own in split(rows, "marker").items()}
    chosen = set(sorted(markers, key=lambda name: name not in headlines())[:_MOST_PANELS])
    return {marker: own for marker, own in markers.items() if marker in chosen}


def _trajectories(published: PublishedGroup, colours: dict[str, str]) -> Iterator[Drawing]:
    column, main = published.record["study"]["group"], published.record["main_markers"]
    groups = {(row["participant_id"], row["session_id"]): row.get(column) for row in read_sessions(published)}
    changes = [
        row | {"group": groups.get((row["participant_id"], row["from_session"]))}
        for row in read_rows(published, "change", marker=main)
    ]
    rates = [
        row
        for row in read_rows(published, "statistics/change_by_group")
        if row["site"] == "all" and row["change_per_year"] is not None
    ]
    rates = [row for row in rates if row["group"] != "all"] or rates
    for desc, said, rows in _variants(changes):
        means = [row for row in rates if row["harmonized"] == rows[0]["harmonized"]]
        caption = f"Each person's markers over time{said}." + " Thick lines are means." * bool(means)
        figure = trajectory_plot(_panels(rows), means, colours)
        yield Drawing(f"trajectories{desc}", figure, caption, "change.tsv")


def _against_wmh(published: PublishedGroup, colours: dict[str, str]) -> Iterator[Drawing]:
    estimates = [row for row in read_rows(published, "statistics/wmh_association") if row["site"] == "all"]
    for desc, said, rows in _variants(read_rows(published, "statistics/wmh_points")):
        figure = scatter_plot(_panels(rows), colours, _warning(estimates, rows[0]))
        caption = f"Diffusion markers against WMH volume in template space{said}. {_ADJUSTED}"
        yield Drawing(f"scatter_wmh{desc}", figure, caption, "statistics/wmh_points.tsv")


def _maps(published: PublishedGroup) -> Iterator[Drawing]:
    if curves := read_rows(published, "lesions/lesion_curves"):
        pictures = LesionPictures(published, curves, (0.1, 0.5, 0.9))
        for (group, file), _ in split(curves, "group", "map").items():
            who = "" if group == "all" else f" in {group}"
            caption = f"Probability of WMH{who}, with the expected volume in template space."
            name = f"lesions_{file.removesuffix('.nii.gz')}"
            yield Drawing(name, probability_plot(pictures, group), caption, f"lesions/{file}")
    if growth := read_rows(published, "lesions/lesion_growth")[:_MOST_PANELS]:
        strips, top = growth_pictures(published, growth)
        titles = [f"{clipped(row['group'], 40)} (n = {row['people']:.0f})" for row in growth]
        figure = scaled_plot(list(zip(titles, strips, strict=True)), top, "Share of people who gained WMH")
        caption = "Where WMH grew or appeared between a person's first and last visit."
        yield Drawing("lesions_growth", figure, caption, "lesions/lesion_growth.tsv")
    for found in significant_maps(published):
        name = re.sub("_stat-pfwe.*", "", found.source).replace("/", "_")
        yield Drawing(name, significance_plot(found), found.caption, found.source)
