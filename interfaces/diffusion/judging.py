"""When diffusion markers are flagged or withheld, in the pipeline and in the PSMD tool alike."""

from smallvessel.algorithms.diffusion.normalization import POOR_SIMILARITY, Normalization
from smallvessel.algorithms.diffusion.skeleton import Projection
from smallvessel.algorithms.image.volume import Volume
from smallvessel.interfaces.publishing.findings import Findings

PLAUSIBLE_MD = (3e-4, 1.6e-3)


def normalization_findings(result: Normalization) -> Findings:
    findings = Findings(
        markers={"dwi_coverage": result.coverage, "dwi_template_correlation": result.similarity}
    )
    if result.similarity < POOR_SIMILARITY:
        findings.flags["dwi_registration"] = (
            f"The registered FA correlates with the target's at only {result.similarity:.2f}, so the "
            "skeleton and the atlas may lie in the wrong places."
        )
    return findings


def skeleton_findings(projection: Projection, other_maps: dict[str, Volume] | None = None) -> Findings:
    markers = projection.markers(other_maps)
    findings = Findings(markers={**markers, "skeleton_measured_share": projection.measured_share})
    findings.markers |= projection.markers_by_side(other_maps)
    if (md := markers["skeleton_md"]) is not None and not PLAUSIBLE_MD[0] < md < PLAUSIBLE_MD[1]:
        findings.flags["implausible_md"] = (
            f"The skeleton's MD, {md:.2g} mm²/s, is not that of living white matter. Check the b-values."
        )
    return findings


def require_coverage(findings: Findings, coverage: float, minimum: float) -> Findings:
    """The findings, with every marker n/a if too little of the brain was scanned."""
    if coverage >= minimum:
        return findings
    reason = (
        f"The DWI covers {coverage:.0%} of the cerebrum, under the {minimum:.0%} that whole-brain "
        "markers need, so they are n/a."
    )
    return Findings.merge([findings, Findings(dict.fromkeys(findings.markers), {"dwi_coverage": reason})])
