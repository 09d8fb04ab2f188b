"""The HTML of the review page. Pictures lie in files beside it, and load when they are needed."""

from typing import Any

from smallvessel.reports.page import templates

_FAZEKAS = ("No lesions", "Punctate foci", "Beginning confluence", "Large confluent areas")
_VIEW_BUTTONS = (
    ("o", "Outline"),
    ("m", "Brain"),
    ("v", "Visits"),
    ("c", "Blink"),
    ("a", "Plane"),
    ("z", "Zoom"),
    ("[", "Darker"),
    ("]", "Brighter"),
    ("+", "Contrast"),
    ("r", "Reset"),
)


def render_review(study: dict[str, Any]) -> str:
    """`study` becomes the scripts' constant of that name."""
    template = templates().get_template("review/review.html")
    return template.render(study=study, fazekas=_FAZEKAS, view_buttons=_VIEW_BUTTONS)
