"""What harmonization did to one session, for the subject's report."""

import numpy as np
from matplotlib.figure import Figure as Drawing

from smallvessel.algorithms.image.volume import Volume, bounding_box
from smallvessel.reports.page import Figure, Published, Section
from smallvessel.reports.slices import AXIAL, cuts_through

# A map's name, the factor to the units shown, and the end of the colour scale.
_MAPS = {"fa": ("FA", 1.0, 0.15), "md": ("MD (10⁻³ mm²/s)", 1e3, 0.2)}


def sections(published: Published) -> list[Section]:
    """Nothing for a session that was not harmonized."""
    if not (used := published.details.get("harmonization")):
        return []
    tiles = {"Site": used["site"], "Reference site": used["reference_site"], "Model": used["model_id"]}
    text = f"The shell at b = {used['b_value']} s/mm² was mapped to b = 1000"
    if used["site"] == used["reference_site"]:
        text += ". This is the reference site, so every scale is 1."
    else:
        text += f", and its spherical harmonics up to order {used['highest_order']} were scaled."
    changes = {}
    for name in _MAPS:
        before, after = (
            published.volume(f"dwi/model-tensor_param-{name}_{desc}dwimap.nii.gz")
            for desc in ("", "desc-harmonized_")
        )
        if before and after:
            changes[name] = before.with_data(np.where(before.data > 0, after.data - before.data, np.nan))
    caption = "Harmonized minus unharmonized. The change should be smooth, with no rim at the brain's edge."
    figures = [Figure.of(_draw(changes), caption, photo=True)] if changes else []
    return [Section("Harmonization", paragraphs=[text], tiles=tiles, figures=figures)]


def _draw(changes: dict[str, Volume]) -> Drawing:
    drawing = Drawing((12, 2.4 * len(changes)), dpi=100, layout="constrained")
    for panel, (name, change) in zip(
        drawing.subplots(len(changes), squeeze=False)[:, 0], changes.items(), strict=True
    ):
        label, unit, limit = _MAPS[name]
        brain = np.isfinite(change.data)
        box = bounding_box(brain, 2)[:2]
        strip = np.hstack([change.data[box][..., cut].T for _, cut in cuts_through(brain, AXIAL, 6)])
        shown = panel.imshow(unit * strip, cmap="coolwarm", vmin=-limit, vmax=limit, origin="lower")
        drawing.colorbar(shown, ax=panel, label=label, shrink=0.9, pad=0.01)
        panel.set_axis_off()
    return drawing
