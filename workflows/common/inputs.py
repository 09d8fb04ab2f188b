"""What a session's graph is built from, and where its results go."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from smallvessel.interfaces.io.entities import entities_of, suffix_of
from smallvessel.interfaces.io.ratings import Clicks

# The entities of a source that its derivatives keep, in BIDS order.
CARRIED_ENTITIES = ("acq", "ce", "rec", "dir", "run")
# The only sidecar keys that steer results, so that an edit to another reruns nothing.
ACQUISITION_KEYS = (
    "PhaseEncodingDirection",
    "PhaseEncodingAxis",
    "TotalReadoutTime",
    "EffectiveEchoSpacing",
    "EchoTime",
)
FIELDMAP_KEYS = ("EchoTime", "EchoTime1", "EchoTime2", "Units", "Manufacturer")
ASSIGNMENT_KEYS = ("IntendedFor", "B0FieldIdentifier", "B0FieldSource")  # of fieldmaps to scans
GRADIENT_ECHO_SUFFIXES = (
    "phasediff",
    "phase1",
    "phase2",
    "fieldmap",
    "magnitude",
    "magnitude1",
    "magnitude2",
)


@dataclass(frozen=True)
class Scan:
    """One image of a BIDS dataset, with what it inherits."""

    path: Path
    uri: str  # as BIDS names a source: bids:raw:sub-01/anat/...
    metadata: dict[str, Any] = field(default_factory=dict)
    bval: Path | None = None
    bvec: Path | None = None
    bvec_along_image: bool = False  # as QSIPrep writes it: in the image's axes, where FSL may mirror x

    @property
    def suffix(self) -> str:
        return suffix_of(self.path.name)

    @property
    def entities(self) -> dict[str, str]:
        """The key-value pairs of the file's name, such as {"sub": "01", "run": "2"}."""
        return entities_of(self.path.name)


@dataclass(frozen=True)
class Session:
    """The scans of one visit. Labels come without `sub-` and `ses-`."""

    subject: str
    session: str | None = None
    t1w: Scan | None = None  # from another visit where this one has diffusion alone
    flair: Scan | None = None
    dwi: tuple[Scan, ...] = ()
    fieldmaps: tuple[Scan, ...] = ()  # the files in fmap/
    wmh_mask: Scan | None = None  # the user's own, from --derivatives
    preprocessed_dwi: tuple[Scan, ...] = ()  # from --derivatives
    notes: tuple[str, ...] = ()
    lesion_masks: tuple[Scan, ...] = ()  # of infarcts and other lesions to exclude
    clicks: tuple[Clicks, ...] = ()  # the lesions that raters marked

    @property
    def name(self) -> str:
        return f"sub-{self.subject}" + (f"_ses-{self.session}" if self.session else "")

    def has_any(self, kinds: Iterable[str]) -> bool:
        return any(getattr(self, kind) for kind in kinds)

    @property
    def t1w_is_borrowed(self) -> bool:
        return self.t1w is not None and self.t1w.entities.get("ses") != self.session

    @property
    def scans(self) -> list[Scan]:
        """Those that are read. Preprocessed DWI stands in for the raw."""
        found = (self.t1w, self.flair, self.wmh_mask, *(self.preprocessed_dwi or self.dwi), *self.fieldmaps)
        masks = [mask for mask in self.lesion_masks if mask != self.wmh_mask]
        return [scan for scan in (*found, *masks) if scan]

    @property
    def files(self) -> list[Path]:
        """The images and gradient tables."""
        return [path for scan in self.scans for path in (scan.path, scan.bval, scan.bvec) if path]


@dataclass(frozen=True)
class Destination:
    """The place and the source entities of a branch's derivatives."""

    output_dir: Path
    subject: str
    session: str | None
    entities: str  # such as "acq-3d_run-2_", or empty
    sources: tuple[str, ...]

    @classmethod
    def of(
        cls, output_dir: Path, session: Session, named_after: Sequence[Scan], also: Sequence[Scan | None] = ()
    ) -> "Destination":
        """Keep the entities that all of `named_after` share. `also` lists further sources."""
        values = {key: {scan.entities.get(key) for scan in named_after} for key in CARRIED_ENTITIES}
        shared = {key: found.pop() for key, found in values.items() if len(found) == 1}
        entities = "".join(f"{key}-{value}_" for key, value in shared.items() if value)
        sources = dict.fromkeys(scan.uri for scan in (*named_after, *also) if scan)
        return cls(output_dir, session.subject, session.session, entities, tuple(sources))
