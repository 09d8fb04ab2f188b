"""A RISH model on disk: model.json, the template, and each site's features and scales."""

import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.algorithms.harmonization.matching import ADVISED_CONTROLS, Demographics
from smallvessel.algorithms.harmonization.mean_signal import MeanFilter
from smallvessel.algorithms.harmonization.model import FurtherShell, Model, Site
from smallvessel.algorithms.harmonization.settings import TemplateSettings
from smallvessel.algorithms.harmonization.shells import Quality
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.io.replacement import checksum, free_name, replace_files
from smallvessel.interfaces.io.tables import read_json, require_file

# 2 lacks each site's `curve`, `mean_noise`, `mean_filter`, `decay`, `unevenness` and `further`.
# 1 also lacks `roughness`, `blur` and `noise`.
FORMAT_VERSION = 3
FOLDER = "harmonization"
DESCRIPTION, TEMPLATE, TRENDS = "model.json", "template.nii.gz", "reference_trends.nii.gz"
_MALFORMED = (KeyError, TypeError, ValueError, AttributeError, StopIteration)
_COPY_AGAIN = "Copy the whole model folder again, or train it anew with harmonize --retrain"


@dataclass(frozen=True)
class SiteModel:
    """All that one site's scans need of a model. Adding another site changes none of it."""

    model_id: str
    site: str
    site_column: str
    reference_site: str
    order: int
    b_values: tuple[int, ...]
    settings: TemplateSettings
    seed: int
    sloppy: bool
    too_few_controls: bool
    template: str
    scales: tuple[str, ...]  # for orders 0, 2, ...
    blur: float = 0.0
    mean_filter: MeanFilter | None = None
    further: tuple[FurtherShell, ...] = ()
    further_scales: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def of(cls, model: Model, folder: Path, site: str) -> "SiteModel":
        record = model.sites[site]
        fewest = min(record.matched.count, model.reference.matched.count)
        return cls(
            model_id(model),
            site,
            model.site_column,
            model.reference_site,
            record.order,
            record.b_values,
            model.template,
            model.seed,
            model.sloppy,
            fewest < ADVISED_CONTROLS and site != model.reference_site,
            str(folder / TEMPLATE),
            tuple(str(folder / name) for name in scale_names(model, site)),
            record.blur,
            record.mean_filter,
            record.further,
            tuple(
                tuple(str(folder / name) for name in scale_names(model, site, b)) for b in record.shells[1:]
            ),
        )


def model_id(model: Model) -> str:
    """Of the template and the reference, which are all that the sites share."""
    shared = model.files[TEMPLATE] + model.files[features_name(model.reference)]
    return hashlib.sha256(shared.encode()).hexdigest()[:12]


def _shell_entity(further: int | None) -> str:
    return f"_b-{further}" if further else ""


def trends_name(further: int | None = None) -> str:
    return TRENDS.replace("_", f"{_shell_entity(further)}_", 1)


def features_name(site: Site, further: int | None = None) -> str:
    return f"site-{site.label}{_shell_entity(further)}_features.nii.gz"


def scale_names(model: Model, site: str, further: int | None = None) -> list[str]:
    start = f"site-{model.sites[site].label}{_shell_entity(further)}"
    return [f"{start}_order-{order}_scale.nii.gz" for order in model.scaled_orders(site, further)]


def file_label(site: str, taken: Iterable[str]) -> str:
    """A site's name in letters and digits, unique even on a file system that ignores case."""
    plain, used = re.sub("[^A-Za-z0-9]", "", site)[:40] or "site", {label.lower() for label in taken}
    choices = (plain, *(f"{plain}x{number}" for number in range(2, len(used) + 2)))
    return next(label for label in choices if label.lower() not in used)


def _file_names(model: Model) -> list[str]:
    names = [TEMPLATE, *map(trends_name, model.reference.shells)]
    for name, site in model.sites.items():
        for further in site.shells:
            names += [features_name(site, further), *scale_names(model, name, further)]
    return names


def read_model(folder: Path) -> Model:
    """The model's description, once every file is known to be the one that it was written with."""
    path = folder / DESCRIPTION
    if not path.exists() and not path.is_symlink():
        remedy = f"Give the folder OUTPUT_DIR/{FOLDER} that the harmonize level wrote"
        raise MissingInputError(f"there is no harmonization model here (no {DESCRIPTION})", remedy, folder)
    content = read_json(path)
    found = content.get("format_version")
    if isinstance(found, int | float) and found > FORMAT_VERSION:
        cause = f"the model has format {found}, and this smallvessel reads up to {FORMAT_VERSION}"
        raise InputError(cause, "Upgrade smallvessel, or train the model with this version", path)
    try:
        model = _parse(content)
        expected = {name: model.files[name] for name in _file_names(model)}
    except _MALFORMED as error:
        cause = f"this is not a whole description of a model ({type(error).__name__}: {error})"
        raise InputError(cause, _COPY_AGAIN, path) from None
    for name, wanted in expected.items():
        if not (folder / name).exists() and not (folder / name).is_symlink():
            raise MissingInputError("this file of the model is missing", _COPY_AGAIN, folder / name)
        if checksum(require_file(folder / name)) != wanted:
            raise InputError("this file is damaged or belongs to another model", _COPY_AGAIN, folder / name)
    return model


def _parse(content: dict[str, Any]) -> Model:
    if content["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError("format_version")
    stated = content["template"]
    iterations = tuple(int(count) for count in stated["iterations"])
    template = TemplateSettings(float(stated["voxel_mm"]), int(stated["rounds"]), iterations)
    if not (0.5 <= template.voxel_mm <= 10 and 1 <= len(iterations) <= 3 and min(iterations) >= 0):
        raise ValueError("template")
    return Model(
        str(content["reference_site"]),
        str(content["site_column"]),
        template,
        int(content["seed"]),
        bool(content["sloppy"]),
        tuple(content["template_sites"]),
        {name: _parse_site(site) for name, site in content["sites"].items()},
        dict(content["files"]),
    )


def _parse_site(content: dict[str, Any]) -> Site:
    values: dict[str, Any] = {key: tuple(v) if isinstance(v, list) else v for key, v in content.items()}
    values.update({key: Demographics(**content[key]) for key in ("candidates", "matched")})
    quality = Quality.of({part.name: content[part.name] for part in fields(Quality) if part.name in content})
    values["further"] = tuple(
        FurtherShell(int(shell["b"]), shell["order"], Quality.of(shell["quality"]))
        for shell in content.get("further", ())
    )
    site = Site(**values | vars(quality))
    shells = [site.shell(further) for further in site.shells]
    sound = min(site.b_values) > 0 and all(shell.order in (2, 4) and shell.b > 0 for shell in shells)
    if not re.fullmatch("[A-Za-z0-9]+", site.label) or not sound:
        raise ValueError(f"site {site.label!r}")
    return site


def write_model(model: Model, sources: Mapping[str, Path], folder: Path) -> Path:
    """Put the files that `sources` gives for each name in place of the model in `folder`, all together.

    Nothing else there is touched. A file of the user's that has one of the names is kept beside it.
    """
    model = replace(model, files={name: checksum(Path(sources[name])) for name in _file_names(model)})
    present = {name: checksum(folder / name) for name in model.files if (folder / name).is_file()}
    # Nipype knows a file by its date, and would run the earlier sites again if that changed.
    new = {
        folder / name: Path(sources[name])
        for name, wanted in model.files.items()
        if present.get(name) != wanted
    }
    earlier = _own_files(folder)
    old = [path for path in earlier if path in new or path.name not in model.files]
    kept = {
        path: free_name(path)
        for path in (*new, folder / DESCRIPTION)
        if os.path.lexists(path) and path not in old
    }
    heading = {"format_version": FORMAT_VERSION, "generated_by": f"smallvessel {version('smallvessel')}"}
    with tempfile.TemporaryDirectory() as scratch:
        described = write_json(
            Path(scratch, DESCRIPTION), {**heading, "model_id": model_id(model), **asdict(model)}
        )
        # The description goes first and comes last, so a run that is killed leaves no mixture of models.
        replace_files(old, kept, new | {folder / DESCRIPTION: described})
    for path, name in kept.items():
        logging.getLogger("smallvessel").warning(
            "%s is not as a model left it, and is kept as %s.", path, name.name
        )
    return folder / DESCRIPTION


def _own_files(folder: Path) -> list[Path]:
    """The description of the model that is there, and those of its images that are as it wrote them."""
    try:
        model = _parse(read_json(folder / DESCRIPTION))
        written = {folder / name: model.files[name] for name in _file_names(model)}
    except (InputError, *_MALFORMED):
        return []
    return [
        folder / DESCRIPTION,
        *(path for path, was in written.items() if path.is_file() and checksum(path) == was),
    ]
