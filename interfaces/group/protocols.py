"""The settings of the diffusion protocol that differ within a study."""

from collections.abc import Sequence

from smallvessel.algorithms.stats.study import PARTS_SEPARATOR, Study
from smallvessel.interfaces.group.cohort import DONE, STATUS, Row

_SETTINGS = (
    *("dwi_shells", "dwi_directions", "tensor_b_value", "free_water_shells"),
    *("dwi_distortion_correction", "dwi_preprocessing"),
)
_B_STEP = 50  # scanners write b = 1000 as anything from 990 to 1010
_MOST_NAMED = 1000  # in one cell


def differing_settings(rows: Sequence[Row]) -> dict[str, dict[str, list[Row]]]:
    """For each setting that has several values among the usable sessions, the sessions by value."""
    found: dict[str, dict[str, list[Row]]] = {setting: {} for setting in _SETTINGS}
    for row in (row for row in rows if row[STATUS] == DONE and not row["harmonized"]):
        for setting, values in found.items():
            if isinstance(value := row.get(setting), float):
                value = f"{_B_STEP * round(value / _B_STEP) if setting == 'tensor_b_value' else value:g}"
            if value:
                values.setdefault(value, []).append(row)
    return {setting: values for setting, values in found.items() if len(values) > 1}


def protocol_table(rows: Sequence[Row], study: Study) -> list[Row]:
    """A row for each value of a differing setting, with the sites and groups that have it."""

    def labels(own: list[Row], column: str | None) -> str:
        return PARTS_SEPARATOR.join(sorted({row.get(column or "") or "n/a" for row in own}))

    return [
        {
            "setting": setting,
            "used": value,
            "session_count": len(own),
            "sites": labels(own, study.site),
            "groups": labels(own, study.group),
            "session_names": PARTS_SEPARATOR.join(row["_session"] for row in own[:_MOST_NAMED])
            + "; ..." * (len(own) > _MOST_NAMED),
        }
        for setting, values in differing_settings(rows).items()
        for value, own in sorted(values.items(), key=lambda item: -len(item[1]))
    ]
