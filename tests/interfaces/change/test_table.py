"""From the findings of pairs to a subject's change.tsv."""

import pytest

from smallvessel.interfaces.change.pairs import PairFindings, compared, save_pairs
from smallvessel.interfaces.change.table import TabulateChange
from smallvessel.interfaces.io.tables import read_json, read_table
from smallvessel.interfaces.publishing.findings import Findings

SESSIONS = ["bl", "m6", "m24"]


def tabulate(folder, pairs, years=(70.0, 70.5, 72.0), flags=((), (), ())):
    step = TabulateChange(
        subject="01",
        sessions=SESSIONS,
        years=list(years),
        session_flags=list(flags),
        scans=[],
        pairs=[save_pairs(folder / "pairs.json", pairs)],
    )
    return step.compute(folder)


def gains(*values):
    pairs = zip(compared(SESSIONS), values, strict=True)
    return [PairFindings(*pair, Findings({"wmh_gained_ml": ml})) for pair, ml in pairs]


def column(table, name):
    return [row[name] for row in read_table(table)]


def test_successive_visits_come_first_and_each_pair_has_its_own_rate(tmp_path):
    found = tabulate(tmp_path, gains(1, 6, 7)[::-1])
    assert column(found["table"], "from_session") == ["ses-bl", "ses-m6", "ses-bl"]
    assert column(found["table"], "successive") == ["true", "true", "false"]
    assert column(found["table"], "wmh_gained_ml_per_year") == ["2", "4", "3.5"]
    assert read_json(found["sidecar"])["wmh_gained_ml_per_year"]["Units"] == "mL/year"
    assert "harmonized_table" not in found


@pytest.mark.parametrize(
    ("years", "note"),
    [((None,) * 3, "only their labels"), ((70.0,) * 3, "only their labels"), ((0, 0.01, 0.02), "a month")],
)
def test_visits_without_time_between_them_get_change_and_no_rate(years, note, tmp_path):
    found = tabulate(tmp_path, gains(1, 6, 7), years)
    assert column(found["table"], "wmh_gained_ml") == ["1", "6", "7"]
    assert set(column(found["table"], "wmh_gained_ml_per_year")) == {"n/a"}
    assert all(note in text for (text,) in read_json(found["sidecar"])["Notes"].values())


def test_a_visits_flags_reach_its_pairs_and_no_other(tmp_path):
    found = tabulate(tmp_path, gains(1, 6, 7), flags=(["not_flair", "sloppy"], [], []))
    assert column(found["table"], "quality_flags") == ["sloppy,visit_flagged", "n/a", "sloppy,visit_flagged"]
    assert "ses-bl (not_flair)" in Findings.load(found["findings"]).flags["visit_flagged"]


def test_no_plain_value_passes_for_a_harmonized_one(tmp_path):
    plain = [PairFindings(*pair, Findings({"psmd_to": 3})) for pair in compared(SESSIONS)]
    harmonized = PairFindings("bl", "m6", Findings({"psmd_to": 2}), harmonized=True)
    found = tabulate(tmp_path, [*gains(1, 6, 7), *plain, harmonized])
    assert column(found["table"], "psmd_to") == ["3", "3", "3"]
    assert column(found["harmonized_table"], "psmd_to") == ["2", "n/a", "n/a"]
    assert column(found["harmonized_table"], "wmh_gained_ml") == ["1", "6", "7"]
