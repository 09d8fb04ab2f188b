"""The report of a RISH model: its controls, features and scales, and FA and MD before and after."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure as Drawing
from numpy.typing import NDArray

from smallvessel.algorithms.harmonization.checks import site_anova, site_difference, white_matter
from smallvessel.algorithms.harmonization.matching import BALANCED, Demographics, imbalance
from smallvessel.algorithms.harmonization.model import Model
from smallvessel.algorithms.harmonization.scales import LARGEST_SCALES, SiteFeatures
from smallvessel.algorithms.harmonization.shells import applied_blur
from smallvessel.algorithms.harmonization.template import ORDER_0, ORDER_2
from smallvessel.algorithms.image.morphology import close
from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.reports.page import Figure, Section, Table, render_page, render_sections
from smallvessel.reports.slices import AXIAL, cuts_through, mosaic, overview_cuts

SiteMaps = tuple[SiteFeatures, Sequence[Volume]]  # and its scales for orders 0, 2, ...
_MEASURES = {"fa": ("FA", 1.0), "md": ("MD (10⁻³ mm²/s)", 1e3)}
_SHOWN_SCALES = (1.25, 2.0, 2.0)
_CUTS = 3


def render_report(model: Model, model_id: str, template: Volume, maps: Callable[[str], SiteMaps]) -> str:
    """`maps` loads one site's images, so that many sites take no more memory than one."""
    reference = maps(model.reference_site)[0]
    sites = [_site(model, name, template, reference, maps(name)) for name in model.sites]
    chapters = {
        "Model": [_summary(model, model_id), _controls(model), _template(model, template)],
        "Before and after": [_before_and_after(model)],
        "Features and scales": sites,
    }
    return render_page("RISH harmonization", {name: render_sections(part) for name, part in chapters.items()})


def _brain(template: Volume) -> NDArray[np.bool_]:
    return close(template.data[..., ORDER_0] > 0.3, 10.0, template.spacing)


def _joined(values: Any) -> str:
    return ", ".join(map(str, values)) or "none"


def _summary(model: Model, model_id: str) -> Section:
    rows = [
        [
            name,
            len(site.controls),
            _joined(site.b_values),
            _joined(site.dropped_b_values),
            _joined(site.shells[1:]),
            _joined(site.directions),
            _joined(model.scaled_orders(name)),
            applied_blur(site.blur, site.mean_filter)
            if site.roughness and model.reference.roughness
            else None,
            site.mean_filter and site.mean_filter.power,
            site.mean_noise and model.reference.mean_noise and site.mean_noise / model.reference.mean_noise,
            "built it" if name in model.template_sites else "added later",
        ]
        for name, site in model.sites.items()
    ]
    columns = ["Site", "Controls", "Main b", "Other b", "Harmonized too", "Directions", "Orders scaled"]
    columns += ["Blur", "Factor on MD", "Noise in MD", "Template"]
    tiles = {"Reference site": model.reference_site, "Sites": len(model.sites), "Model": model_id}
    caption = "Blur is the filter that gives a site the reference's sharpness; below 0 it sharpens."
    caption += " Noise is before harmonization, as a multiple of the reference's."
    return Section("Summary", tiles=tiles, warnings=model.warnings(), tables=[Table(columns, rows, caption)])


def _controls(model: Model) -> Section:
    def row(group: Demographics, goal: Demographics) -> list[Any]:
        women = None if group.female_share is None else 100 * group.female_share
        values = [group.age_mean, group.age_sd, women, *imbalance(group, goal)]
        return [group.count, *(value if value is None else round(float(value), 2) for value in values)]

    rows = []
    for name, site in model.sites.items():
        rows.append([name, "before", *row(site.candidates, model.reference.candidates)])
        rows.append([name, "after", *row(site.matched, model.reference.matched)])
    columns = [
        "Site",
        "Matching",
        "People",
        "Mean age",
        "SD",
        "Women (%)",
        "Age difference",
        "Sex difference",
    ]
    caption = f"Differences are from the reference site, in its SDs. Matching aims at under {BALANCED}."
    caption += " Where sex is coded in numbers, women are taken to be those not coded 1."
    used = [[name, site.rule, _joined(site.controls)] for name, site in model.sites.items()]
    tables = [Table(columns, rows, caption), Table(["Site", "Chosen by", "Scans used"], used)]
    if left_out := [[name, *item] for name, site in model.sites.items() for item in site.left_out.items()]:
        tables.append(Table(["Site", "Left out", "Why"], left_out))
    return Section("Training controls", tables=tables)


def _template(model: Model, template: Volume) -> Section:
    brain, white = _brain(template), white_matter(template).data
    figures = []
    for channel, caption, outlines in (
        (ORDER_0, "Order 0: the mean signal.", None),
        (
            ORDER_2,
            "Order 2: anisotropy. Tracts should be sharp. FA and MD below are from the outline.",
            {"#ffd400": white},
        ),
    ):
        image = template.with_data(template.data[..., channel])
        figures.append(
            Figure.of(mosaic(image, overview_cuts(brain), outlines, focus=brain), caption, photo=True)
        )
    settings = model.template
    text = f"Built with ANTs in {settings.rounds} rounds, with voxels of {settings.voxel_mm:g} mm."
    return Section("Template", paragraphs=[text], figures=figures)


def _before_and_after(model: Model) -> Section:
    drawing = Drawing((12, 4), dpi=100, layout="constrained")
    differences, anovas = [], []
    travelling = model.share_people(*model.sites)
    for panel, (key, (label, unit)) in zip(drawing.subplots(1, 2), _MEASURES.items(), strict=True):
        for stage, offset, colour in (("before", -0.17, "#d55e00"), ("after", 0.17, "#0072b2")):
            values = {
                name: [unit * v for v in site.checks[f"{key}_{stage}"]] for name, site in model.sites.items()
            }
            anovas.append([label, stage, *((None, None) if travelling else site_anova(values))])
            for position, (name, own) in enumerate(values.items()):
                across = position + offset + np.random.default_rng(0).uniform(-0.07, 0.07, len(own))
                panel.plot(across, own, "o", color=colour, alpha=0.6, ms=4, label=None if position else stage)
                panel.hlines(np.mean(own), position + offset - 0.13, position + offset + 0.13, color="black")
                if name != model.reference_site:
                    found = site_difference(own, values[model.reference_site])
                    p = None if model.share_people(name, model.reference_site) else found.p
                    differences.append([label, name, stage, np.mean(own), found.percent, found.cohens_d, p])
        panel.set_xticks(range(len(model.sites)), list(model.sites), parse_math=False)
        panel.set_ylabel(label)
        panel.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    differences.sort(key=lambda row: row[:2])
    columns = ["Measure", "Site", "Harmonization", "Mean", "Difference (%)", "Cohen's d", "p (Welch)"]
    return Section(
        "FA and MD in white matter",
        paragraphs=[
            "These are the controls that the scales were learned from, so a difference that remains shows a "
            "fault, but its absence does not prove that other people agree. To test that, harmonize everyone "
            "and run the group level."
        ],
        notes=["Some people are controls at two sites, so tests between independent groups are n/a."]
        * travelling,
        figures=[Figure.of(drawing, "Each point is a training control, and each bar a site's mean.")],
        tables=[
            Table(columns, differences, f"Each site against {model.reference_site}."),
            Table(["Measure", "Harmonization", "F", "p"], anovas, "One-way ANOVA over all sites."),
        ],
    )


def _site(model: Model, name: str, template: Volume, reference: SiteFeatures, maps: SiteMaps) -> Section:
    features, scales = maps
    brain, white = _brain(template), white_matter(template).data
    box, cuts = bounding_box(brain, 2)[:2], [index for _, index in cuts_through(white, AXIAL, _CUTS)]
    drawing = Drawing((12, 2.1 * len(scales)), dpi=100, layout="constrained")
    rows = []
    for number, (panels, scale) in enumerate(zip(drawing.subplots(len(scales), 2), scales, strict=True)):
        top = np.percentile(np.sqrt(reference.energy.data[white, number]), 99) * 1.15
        limit = _SHOWN_SCALES[number]
        images = (np.sqrt(features.energy.data[..., number]), scale.data)
        styles = (("amplitude", "gray", Normalize(0, top)), ("scale", "RdBu_r", LogNorm(1 / limit, limit)))
        for panel, image, (title, colours, norm) in zip(panels, images, styles, strict=True):
            strip = np.hstack([np.where(brain, image, np.nan)[box][..., cut].T for cut in cuts])
            bar = drawing.colorbar(
                panel.imshow(strip, cmap=colours, norm=norm, origin="lower"), ax=panel, shrink=0.8
            )
            panel.set_title(f"Order {2 * number}: {title}", fontsize=10)
            panel.set_axis_off()
        bar.set_ticks([1 / limit, 1, limit], labels=[f"{1 / limit:g}", "1", f"{limit:g}"])
        bar.minorticks_off()
        at_limit = np.abs(np.log(scale.data[brain])) > 0.999 * np.log(LARGEST_SCALES[number])
        rows.append(
            [2 * number, *np.percentile(scale.data[white], [5, 50, 95]).tolist(), 100 * at_limit.mean()]
        )
    warnings = [
        f"The scale of order {row[0]} is at its limit in {row[-1]:.0f}% of the brain, so the site's "
        "difference is not wholly removed."
        for row in rows
        if row[-1] > 5
    ]
    caption = (
        "Left: the root of the controls' mean feature, on the same grey scale for every site. Right: the "
        "factor on the coefficients. Rings, stripes or ghosts there are artefacts that the model learned."
    )
    columns = ["Order", "5th percentile", "Median", "95th percentile", "At its limit (% of the brain)"]
    return Section(
        f"Site {name}" + " (reference)" * (name == model.reference_site),
        warnings=warnings,
        figures=[Figure.of(drawing, caption, photo=True)],
        tables=[Table(columns, rows, "Scales in white matter.")],
    )
