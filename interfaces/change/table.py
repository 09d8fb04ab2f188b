"""A subject's change.tsv: all that was found about each pair of visits, with its time and its rates."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from smallvessel.algorithms.stats.settings import MIN_YEARS_FOR_RATE
from smallvessel.interfaces.base import Step, StepInputs
from smallvessel.interfaces.change.pairs import PairFindings, compared, load_pairs
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.io.tables import write_tsv
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.publishing.records import FORMAT_VERSION
from smallvessel.resources.marker_definitions import PER_YEAR, describe, in_defined_order, marker_definitions

_Pair = tuple[str, str]
_SLOPPY = "sloppy"
_ALWAYS = ("wmh_gained_ml", "wmh_lost_ml", "wmh_net_ml", "new_lesion_count")


class _TableInputs(StepInputs):
    subject = traits.Str(mandatory=True)
    sessions = traits.List(traits.Str, mandatory=True, desc="labels, in order of time")
    years = traits.List(mandatory=True, desc="each session's time, or None")
    session_flags = traits.List(mandatory=True, desc="the codes of each session's own quality flags")
    scans = traits.List(traits.Str, mandatory=True, desc="the URIs of all that the table comes from")
    pairs = traits.List(File(exists=True), usedefault=True, desc="each from save_pairs")


class _TableOutputs(TraitedSpec):
    table = File(exists=True)
    sidecar = File(exists=True)
    harmonized_table = File(exists=True)
    harmonized_sidecar = File(exists=True)
    findings = File(exists=True, desc="its details hold the rows, for the report")


class TabulateChange(Step):
    input_spec = _TableInputs
    output_spec = _TableOutputs

    def compute(self, folder: Path) -> dict[str, Any]:
        found = [pair for path in self.inputs.pairs for pair in load_pairs(path)]
        if not found:
            nothing = Findings(notes=["These visits have no kind of scan in common."])
            found = [PairFindings(*pair, nothing) for pair in compared(self.inputs.sessions)]
        plain = self._merged(pair for pair in found if not pair.harmonized)
        rows, outputs = self._write(plain, False, folder / "change.tsv")
        everything = self._merged(sorted(found, key=lambda pair: pair.harmonized))
        if any(pair.harmonized for pair in found):
            _, more = self._write(self._harmonized(found), True, folder / "harmonized.tsv")
            outputs |= {f"harmonized_{name}": path for name, path in more.items()}
        summary = _summary(everything)
        summary.details = {
            "pairs": rows,
            "years": dict(zip(self.inputs.sessions, self.inputs.years, strict=True)),
        }
        return outputs | {"findings": summary.save(folder / "findings.json")}

    def _harmonized(self, found: list[PairFindings]) -> dict[_Pair, Findings]:
        """A plain value of a column that is harmonized for other pairs must not pass for a harmonized one."""
        redone = {column for pair in found if pair.harmonized for column in pair.findings.markers}
        return self._merged(p for p in found if p.harmonized or not redone & p.findings.markers.keys())

    def _merged(self, found: Iterable[PairFindings]) -> dict[_Pair, Findings]:
        """By pair, in order of the later visit and then of nearness."""
        parts: dict[_Pair, list[Findings]] = {}
        for pair in found:
            parts.setdefault((pair.earlier, pair.later), []).append(pair.findings)
        place = self.inputs.sessions.index
        order = sorted(parts, key=lambda pair: (place(pair[1]), -place(pair[0])))
        return {pair: Findings.merge([*parts[pair], self._about_the_visits(pair)]) for pair in order}

    def _about_the_visits(self, pair: _Pair) -> Findings:
        findings, own = Findings(), dict(zip(self.inputs.sessions, self.inputs.session_flags, strict=True))
        if any(_SLOPPY in own[at] for at in pair):
            findings.flags[_SLOPPY] = (
                "A visit was run with --sloppy, whose coarse settings are for trials only."
            )
        others = {at: sorted(set(own[at]) - {_SLOPPY}) for at in pair}
        if flagged := [f"ses-{at} ({', '.join(codes)})" for at, codes in others.items() if codes]:
            findings.flags["visit_flagged"] = f"A visit has flags of its own: {' and '.join(flagged)}."
        if (years := self._years(pair)) is None:
            findings.notes.append(
                "Neither dates nor ages tell these visits apart, so only their labels give their order, and "
                "there are no rates. Give each an acq_time in the subject's sessions.tsv."
            )
        elif years < MIN_YEARS_FOR_RATE:
            findings.notes.append("The visits are less than a month apart, so there are no rates.")
        return findings

    def _years(self, pair: _Pair) -> float | None:
        start, end = (self.inputs.years[self.inputs.sessions.index(at)] for at in pair)
        return None if start is None or end is None or end <= start else end - start

    def _write(
        self, pairs: dict[_Pair, Findings], harmonized: bool, path: Path
    ) -> tuple[list[dict[str, Any]], dict[str, Path]]:
        measured = in_defined_order({*_ALWAYS, *(name for found in pairs.values() for name in found.markers)})
        with_rate = [name for name in measured if marker_definitions().get(name, {}).get("rate")]
        rows = []
        for pair, found in pairs.items():
            years, values = self._years(pair), {name: found.markers.get(name) for name in measured}
            timed = years if years and years >= MIN_YEARS_FOR_RATE else None
            rates = {
                name + PER_YEAR: value / timed if timed and (value := values[name]) is not None else None
                for name in with_rate
            }
            first = {
                "participant_id": f"sub-{self.inputs.subject}",
                "from_session": f"ses-{pair[0]}",
                "to_session": f"ses-{pair[1]}",
                "years": years,
                "successive": self._is_successive(pair, pairs),
                "harmonized": harmonized,
                "quality_flags": ",".join(sorted(found.flags)),
            }
            rows.append(first | values | rates)
        sidecar = {
            **{column: describe(column) for column in rows[0]},
            "Sources": self.inputs.scans,
            "QualityFlags": {_name(pair): found.flags for pair, found in pairs.items()},
            "Notes": {_name(pair): found.notes for pair, found in pairs.items()},
            "format_version": FORMAT_VERSION,
        }
        return rows, {
            "table": write_tsv(path, rows),
            "sidecar": write_json(path.with_suffix(".json"), sidecar),
        }

    def _is_successive(self, pair: _Pair, pairs: Iterable[_Pair]) -> bool:
        start, end = map(self.inputs.sessions.index, pair)
        return not {at for other in pairs for at in other} & set(self.inputs.sessions[start + 1 : end])


def _name(pair: _Pair) -> str:
    return f"ses-{pair[0]} to ses-{pair[1]}"


def _summary(pairs: dict[_Pair, Findings]) -> Findings:
    """The subject's flags and notes, each of which says which pair it is about."""
    summary = Findings(methods=Findings.merge(pairs.values()).methods)
    for pair, found in pairs.items():
        for code, reason in found.flags.items():
            summary.flags[code] = f"{summary.flags.get(code, '')} {_name(pair)}: {reason}".strip()
        summary.notes += [
            f"{_name(pair)}: {note}" for note in found.notes if note not in found.flags.values()
        ]
    return summary
