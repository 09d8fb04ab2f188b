"""Reading what a session has published, as one visit of a pair."""

from collections.abc import Collection, Mapping

from smallvessel.algorithms.change.visit import Visit
from smallvessel.interfaces.io.images import load_labels, load_mask, load_volume, load_warp
from smallvessel.interfaces.publishing.marker_tables import gather
from smallvessel.interfaces.publishing.records import Part, SessionFolder
from smallvessel.resources.template import SPACE

_PUBLISHED = {
    "flair": "desc-preproc_FLAIR",
    "wmh": "label-WMH_mask",
    "probability": "label-WMH_probseg",
    "excluded": "desc-excluded_mask",
    "brain": "desc-brain_mask",
    "tissues": "seg-tissues_dseg",
    "structures": "seg-structures_dseg",
    "lobes": "seg-lobes_dseg",
    "to_template": f"from-FLAIR_to-{SPACE}_mode-image_xfm",
}


def visit_files(folder: SessionFolder) -> dict[str, str]:
    """The paths that `load_visit` takes, of those that there are."""
    paths = {role: folder.find(f"anat/{name}.nii.gz") for role, name in _PUBLISHED.items()}
    return {role: str(path) for role, path in paths.items() if path}


def own_flags(folder: SessionFolder, results: Collection[str]) -> list[str]:
    """The codes of the quality flags that these results of a session have raised."""
    return sorted(gather(_parts(folder, results)).flags)


def scans_behind(folder: SessionFolder, results: Collection[str]) -> list[str]:
    """Their URIs."""
    return sorted({f"bids:raw:{name}" for part in _parts(folder, results) for name in part.provenance.inputs})


def _parts(folder: SessionFolder, results: Collection[str]) -> list[Part]:
    return [part for part in folder.parts().values() if part.provenance.key in results]


def load_visit(files: Mapping[str, str]) -> Visit:
    return Visit(
        load_volume(files["flair"]),
        load_mask(files["wmh"]).data,
        load_labels(files["tissues"]).data.astype("uint8"),
        load_labels(files["structures"]).data.astype("uint8"),
        load_labels(files["lobes"]).data.astype("uint8"),
        load_warp(files["to_template"]),
        load_volume(files["probability"]).data if "probability" in files else None,
        load_mask(files["excluded"]).data if "excluded" in files else None,
    )
