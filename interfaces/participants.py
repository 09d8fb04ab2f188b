"""The public names of `interfaces.io.participants`."""

from smallvessel.interfaces.io.participants import Participants, read_participants

__all__ = ["Participants", "read_participants"]
