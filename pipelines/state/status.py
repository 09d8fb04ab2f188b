"""Each subject's last run, as logs/sub-X.json tells it."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.publishing.records import DONE as DONE
from smallvessel.interfaces.publishing.records import FORMAT_VERSION, DamagedRecordError, read_versioned

QUEUED, RUNNING, FAILED = "queued", "running", "failed"
NO_SESSION = ""


@dataclass
class SessionStatus:
    state: str
    reason: str = ""
    request: str = ""  # a quick digest of input dates, settings and code, of the last run that finished
    failed: dict[str, str] = field(default_factory=dict)  # why, by result key, where other results stand
    derivatives: list[str] | None = None  # the user's files in use; the first release kept no list


@dataclass
class SubjectStatus:
    output_dir: Path
    subject: str
    sessions: dict[str, SessionStatus] = field(default_factory=dict)  # by label, or NO_SESSION
    across: dict[str, SessionStatus] = field(default_factory=dict)  # by pipeline that runs on the subject

    @property
    def path(self) -> Path:
        return self.output_dir / "logs" / f"sub-{self.subject}.json"

    @classmethod
    def load(cls, output_dir: Path, subject: str) -> "SubjectStatus":
        """Without sessions if the subject has never run, or if a crash of the machine took its record."""
        status = cls(output_dir, subject)
        if status.path.exists():
            with suppress(DamagedRecordError, KeyError, TypeError, AttributeError):
                content = read_versioned(status.path)
                status.sessions, status.across = (
                    {name: SessionStatus(**entry) for name, entry in entries.items()}
                    for entries in (content["sessions"], content.get("across", {}))
                )
        return status

    def save(self) -> None:
        write_json(
            self.path, {"format_version": FORMAT_VERSION, "sessions": self.sessions, "across": self.across}
        )
