"""The HTML of the review page. Pictures lie in files beside it, and load when they are needed."""

from typing import Any

from jinja2.utils import htmlsafe_json_dumps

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
    # The filter tojson would sort the keys, and the pipelines are shown in their order here.
    as_json = htmlsafe_json_dumps(study)
    return template.render(study=study, as_json=as_json, fazekas=_FAZEKAS, view_buttons=_VIEW_BUTTONS)
