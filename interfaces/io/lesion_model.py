"""Lesion masks coming in, and the lesion probability model going to and from its file."""

import io
import json
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from smallvessel.algorithms.errors import InputError, blaming
from smallvessel.algorithms.image.volume import Grid, Volume
from smallvessel.algorithms.stats.centiles import CentileCurves
from smallvessel.algorithms.stats.lesion_masks import Blocks, LesionMasks
from smallvessel.algorithms.stats.lesion_model import LesionAtlas, LesionModel
from smallvessel.algorithms.stats.lesion_trend import Curve
from smallvessel.algorithms.stats.splines import Basis
from smallvessel.interfaces.io.content import HEAD_BYTES, ZIP, kind_of, opened
from smallvessel.interfaces.io.files import atomic_path, plain
from smallvessel.interfaces.io.sparse_images import canonical_grid, load_sparse
from smallvessel.interfaces.io.tables import require_file

FORMAT_VERSION = 1
MODEL_FILE = "lesion_model.npz"
_KIND = "smallvessel lesion model"
_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    RuntimeError,
    MemoryError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
)


def space_of(path: str | Path) -> str | None:
    """The template that a file's name gives in its `space-` entity."""
    found = re.search(r"(?:^|_)space-([A-Za-z0-9+]+)", Path(path).name)
    return found[1] if found else None


def lesion_voxels(path: str | Path) -> tuple[Grid, NDArray[np.intp]]:
    """A binary mask's voxels, or a probability map's from 0.5. Labels and intensities are refused."""
    image = load_sparse(path)
    lesion = image.values >= 0.5
    if (top := image.values.max(initial=0)) >= 1.5 and (image.values[lesion] != top).any():
        cause = f"it holds several labels or intensities up to {top:g}, so it is no lesion mask"
        raise InputError(cause, "Save it with 1 for lesion and 0 elsewhere", path)
    return image.grid, image.index[:, lesion]


def load_lesion_mask(path: str | Path) -> Volume:
    grid, index = lesion_voxels(path)
    mask = np.zeros(grid.shape, dtype=bool)
    mask[tuple(index)] = True
    return Volume(mask, grid.affine)


def read_masks(paths: Sequence[str | Path], voxel_mm: float) -> LesionMasks:
    """Masks of one grid, the first one's."""
    blocks, rows = Blocks.of_size(canonical_grid(paths[0]), voxel_mm), []
    for path in paths:
        with blaming(path):
            rows.append(blocks.shares_at(*lesion_voxels(path)))
    return LesionMasks(blocks, sparse.vstack(rows, format="csr"))


def save_masks(masks: LesionMasks, rows: Sequence[int], path: Path) -> Path:
    """Masks and their rows in the cohort, for the work folder only."""
    shares, blocks = sparse.vstack([masks.shares, masks.gaps], format="csr"), masks.blocks
    geometry: dict[str, Any] = {
        "shape": blocks.fine.shape,
        "affine": blocks.fine.affine,
        "factors": blocks.factors,
    }
    np.savez(path, rows=rows, data=shares.data, indices=shares.indices, indptr=shares.indptr, **geometry)
    return path


def load_masks(path: str | Path) -> tuple[LesionMasks, list[int]] | None:
    """What `save_masks` wrote; None if there are no rows."""
    with np.load(path) as saved:
        if not (rows := saved["rows"].tolist()):
            return None
        blocks = Blocks(
            Grid(tuple(saved["shape"].tolist()), saved["affine"]), tuple(saved["factors"].tolist())
        )
        parts = (saved["data"], saved["indices"], saved["indptr"])
        both = sparse.csr_array(parts, (2 * len(rows), int(np.prod(blocks.grid.shape))))
        return LesionMasks(blocks, both[: len(rows)], both[len(rows) :]), rows


def save_model(model: LesionModel, path: str | Path) -> Path:
    """A NumPy archive of plain arrays, with a JSON header in `header`."""
    header: dict[str, Any] = {
        "kind": _KIND,
        "format_version": FORMAT_VERSION,
        "space": model.space,
        "covariate": model.covariate,
        "fit": model.fit,
        "group_column": model.group_column,
        "blocks": model.blocks,
        "atlases": {},
    }
    arrays: dict[str, Any] = {}
    for number, (name, atlas) in enumerate(model.atlases.items()):
        parts = ("people", "basis", "trend", "centiles", "selection")
        header["atlases"][name] = {part: getattr(atlas, part) for part in parts}
        arrays |= {f"support{number}": atlas.support, f"maps{number}": atlas.maps}
    with atomic_path(path) as partial, partial.open("wb") as stream:
        np.savez_compressed(stream, header=json.dumps(plain(header)), **arrays)
    return Path(path)


def load_model(path: str | Path) -> LesionModel:
    """Read a model's file, or the one in a folder."""
    path = require_file(Path(path) / MODEL_FILE if Path(path).is_dir() else path)
    try:
        with opened(path) as stream:
            if (kind := kind_of(head := stream.read(HEAD_BYTES))) != ZIP:
                cause = f"this is {kind}, not a lesion model" if kind else "damaged, or not a lesion model"
                raise InputError(cause, f"Give the {MODEL_FILE} that a fit wrote", path)
            archive = io.BytesIO(head + stream.read())
        with np.load(archive, allow_pickle=False) as saved:
            header = json.loads(saved["header"].item())
            if header["kind"] == _KIND and header["format_version"] > FORMAT_VERSION:
                cause = f"its format is version {header['format_version']}, newer than {FORMAT_VERSION}"
                raise InputError(cause, "Upgrade smallvessel", path)
            fine = header["blocks"]["fine"]
            blocks = Blocks(
                Grid(tuple(fine["shape"]), np.array(fine["affine"])), tuple(header["blocks"]["factors"])
            )
            atlases = {
                name: _atlas(parts, saved[f"support{number}"], saved[f"maps{number}"], blocks)
                for number, (name, parts) in enumerate(header["atlases"].items())
            }
            described = (header["space"], header["covariate"], header["fit"])
            return LesionModel(*described, blocks, atlases, header["group_column"])
    except InputError:
        raise
    except _DAMAGE as error:
        cause = "damaged, or not a lesion model"
        raise InputError(cause, f"Give the {MODEL_FILE} that a fit wrote", path) from error


def _atlas(parts: dict[str, Any], support: NDArray, maps: NDArray, blocks: Blocks) -> LesionAtlas:
    basis, trend, curves = Basis(**parts["basis"]), parts["trend"], parts["centiles"]
    if (
        support.dtype != bool
        or support.shape != blocks.grid.shape
        or maps.shape != (basis.size, support.sum())
    ):
        raise ValueError("the arrays do not fit the header")
    return LesionAtlas(
        parts["people"],
        support,
        basis,
        maps,
        trend and Curve(Basis(**trend["basis"]), np.array(trend["coefficients"])),
        curves
        and CentileCurves(
            tuple(curves["span"]), np.array(curves["levels"]), np.array(curves["coefficients"])
        ),
        parts["selection"],
    )
