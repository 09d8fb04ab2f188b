"""Each subject's last run, as logs/sub-X.json tells it."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.publishing.records import FORMAT_VERSION, DamagedRecordError, read_versioned

QUEUED, RUNNING, DONE, FAILED = "queued", "running", "done", "failed"
NO_SESSION = ""


@dataclass
class SessionStatus:
    state: str
    reason: str = ""
    request: str = ""  # a quick digest of input dates, settings and code, of the last run that finished


@dataclass
class SubjectStatus:
    output_dir: Path
    subject: str
    sessions: dict[str, SessionStatus] = field(default_factory=dict)  # by label, or NO_SESSION

    @property
    def path(self) -> Path:
        return self.output_dir / "logs" / f"sub-{self.subject}.json"

    @classmethod
    def load(cls, output_dir: Path, subject: str) -> "SubjectStatus":
        """Without sessions if the subject has never run, or if a crash of the machine took its record."""
        status = cls(output_dir, subject)
        if status.path.exists():
            with suppress(DamagedRecordError, KeyError, TypeError, AttributeError):
                entries = read_versioned(status.path)["sessions"].items()
                status.sessions = {label: SessionStatus(**entry) for label, entry in entries}
        return status

    def save(self) -> None:
        sessions = {label: asdict(entry) for label, entry in self.sessions.items()}
        write_json(self.path, {"format_version": FORMAT_VERSION, "sessions": sessions})
