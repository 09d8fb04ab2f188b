"""The change pipeline's pairs of visits: their table, and maps of where lesions grow."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

from smallvessel.algorithms.errors import InputError, blaming
from smallvessel.algorithms.image.volume import Volume
from smallvessel.algorithms.stats.design import PERSON
from smallvessel.algorithms.stats.lesion_gaps import observed_mean
from smallvessel.algorithms.stats.lesion_masks import Blocks, LesionMasks
from smallvessel.algorithms.stats.study import POOLED
from smallvessel.interfaces.group.analysis import Analysis, Results
from smallvessel.interfaces.group.cohort import Cohort, Row
from smallvessel.interfaces.group.lesions import excluded_shares
from smallvessel.interfaces.group.maps import file_labels
from smallvessel.interfaces.group.sessions import read_cell
from smallvessel.interfaces.io.images import save_volume
from smallvessel.interfaces.io.sparse_images import load_sparse
from smallvessel.interfaces.io.tables import read_json, read_table
from smallvessel.interfaces.publishing.records import SessionFolder
from smallvessel.resources.template import SPACE

VISITS = ("from_session", "to_session")
_SINCE_FIRST = "_desc-sinceFirst"
_GAINED = (2, 3)  # the change map's labels: grown and new


def read_pairs(output_dir: Path, subject: str) -> Iterator[Row]:
    """The rows of a subject's tables of change, each with its map in template space as `_map`."""
    for harmonized in (False, True):
        path = output_dir / f"sub-{subject}/sub-{subject}{'_desc-harmonized' * harmonized}_change.tsv"
        for cells in read_table(path) if path.is_file() else ():
            pair: Row = {name: read_cell(cell) for name, cell in cells.items()}
            if not all(isinstance(pair.get(name), str) for name in VISITS):
                raise InputError("a row does not name both sessions", "Run the participant level again", path)
            later = SessionFolder(output_dir, subject, pair["to_session"].removeprefix("ses-"))
            yield {PERSON: None, **dict.fromkeys((*VISITS, "years", "quality_flags")), **pair} | {
                PERSON: f"sub-{subject}",
                "harmonized": harmonized,
                "successive": cells.get("successive") != "false",
                "_map": None if harmonized else _change_map(later, pair["from_session"]),
            }


def _change_map(later: SessionFolder, earlier: str) -> str | None:
    """Its sidecar says which visit a map starts from: the one before may have had no FLAIR."""
    for desc in ("", _SINCE_FIRST):
        stem = f"anat/space-{SPACE}_seg-change{desc}_dseg"
        image, sidecar = later.file(f"{stem}.nii.gz"), later.file(f"{stem}.json")
        if image.is_file() and read_json(sidecar).get("FromSession") == earlier:
            return str(image)
    return None


def pair_name(pair: Row) -> str:
    return f"{pair[PERSON]} {pair['from_session']} to {pair['to_session']}"


class VisitPairs(Analysis):
    """visit_pairs.tsv, and for each group the share of people who gained WMH at each voxel.

    `settings` is the maps' voxel size in mm.
    """

    title = "maps of lesion growth"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        for name, reason in cohort.unused_pairs.items():
            results.omissions.add("pairs of visits", reason, name)
        sessions = {(row[PERSON], row["session_id"]): row for row in cohort.rows if not row["harmonized"]}
        labels = list(filter(None, (cohort.study.group, cohort.study.site)))
        pairs: list[Row] = [
            pair | {column: sessions[pair[PERSON], pair["from_session"]].get(column) for column in labels}
            for pair in cohort.pairs
        ]
        results.add(
            "visit_pairs", [{at: cell for at, cell in pair.items() if at[0] != "_"} for pair in pairs]
        )
        chosen: dict[str, Row] = {}  # one for each person: first to last, else their earliest
        for pair in sorted(
            (pair for pair in pairs if pair["_map"]), key=lambda pair: _SINCE_FIRST not in pair["_map"]
        ):
            chosen.setdefault(pair[PERSON], pair)
        blocks, read = None, []
        for pair in chosen.values():
            with results.omissions.attempt(self.title, pair_name(pair)), blaming(pair["_map"]):
                image = load_sparse(pair["_map"])
                blocks = blocks or Blocks.of_size(image.grid, self.inputs.settings)
                gained = blocks.shares_at(image.grid, image.index[:, np.isin(image.values, _GAINED)])
                gaps = [
                    excluded_shares(sessions[pair[PERSON], pair[at]]["_excluded"], blocks) for at in VISITS
                ]
                read.append((pair, gained, gaps[0].maximum(gaps[1])))
        if blocks and read:
            used, gained, gaps = zip(*read, strict=True)
            masks = LesionMasks(blocks, sparse.vstack(gained, "csr"), sparse.vstack(gaps, "csr"))
            _write_maps(masks, used, cohort, results)


def _write_maps(masks: LesionMasks, pairs: tuple[Row, ...], cohort: Cohort, results: Results) -> None:
    groups = {POOLED: list(range(len(pairs)))}
    for at, pair in enumerate(pairs):
        if name := pair.get(cohort.study.group or ""):
            groups.setdefault(name, []).append(at)
    method = (
        "Maps of growth give the share of people in whom each voxel became WMH between their first and "
        "last usable visit."
    )
    grid = masks.blocks.grid
    for name, label in file_labels(groups).items():
        own = masks.select(groups[name])
        share = np.nan_to_num(observed_mean(own)).astype(np.float32).reshape(grid.shape)
        path = save_volume(
            Volume(share, grid.affine), results.folder / f"lesions/group-{label}_desc-growth_probseg.nii.gz"
        )
        years = [pairs[at]["years"] for at in groups[name] if pairs[at]["years"] is not None]
        row = {"group": name, "people": len(own), "mean_years": np.mean(years) if years else None}
        row |= {"mean_gained_ml": own.volumes_ml.mean(), "highest_share": share.max(), "map": path.name}
        results.add("lesions/lesion_growth", [row], method)
