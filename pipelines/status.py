"""Each subject's last run, as logs/sub-X.json tells it."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

from smallvessel.algorithms.errors import InputError
from smallvessel.interfaces.files import write_json
from smallvessel.interfaces.records import FORMAT_VERSION, read_versioned

DONE, RUNNING, FAILED = "done", "running", "failed"
NO_SESSION = ""


@dataclass
class SessionStatus:
    state: str
    reason: str = ""
    request: str = ""  # a quick digest of input dates, settings and code, which spares building the graph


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
        """Without sessions if the subject has never run."""
        status = cls(output_dir, subject)
        if status.path.exists():
            content = read_versioned(status.path)
            try:
                status.sessions = {
                    label: SessionStatus(**entry) for label, entry in content["sessions"].items()
                }
            except (KeyError, TypeError, AttributeError):
                raise InputError("this record is damaged", "Delete it and run again", status.path) from None
        return status

    def save(self) -> None:
        sessions = {label: asdict(entry) for label, entry in self.sessions.items()}
        write_json(self.path, {"format_version": FORMAT_VERSION, "sessions": sessions})
