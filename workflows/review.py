"""Raters' marks, between a session's segmentation and its markers."""

from nipype import Node, Workflow

from smallvessel.interfaces.review.clicks import ApplyClicks
from smallvessel.interfaces.review.results import FALSE_LESION, INFARCT, REMOVED
from smallvessel.workflows.common.inputs import Session
from smallvessel.workflows.common.publishing import Product


def add_review(workflow: Workflow, session: Session, segmentation: Node, measure: Node) -> Node:
    """The node whose `mask` and `probability` take the place of the segmentation's."""
    assert session.flair is not None
    review = Node(ApplyClicks(clicks=list(session.clicks), original=session.flair.path), "review", mem_gb=0.6)
    workflow.connect(
        [
            (segmentation, review, [("mask", "mask"), ("probability", "probability")]),
            (workflow.get_node("inputnode"), review, [("lesion_mask", "lesion_mask")]),
            (review, measure, [("infarcts", "more_lesions")]),
        ]
    )
    return review


def review_products(review: Node) -> dict[str, Product]:
    labels = {FALSE_LESION: "false", INFARCT: "infarct"}
    sidecar = {"Description": "Lesions that raters took out of the WMH", "Units": "labels", "Labels": labels}
    return {REMOVED: (review, "removed", sidecar)}
