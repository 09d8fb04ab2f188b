"""What a RISH model records of itself and of each site, and what in that calls for a warning."""

from dataclasses import dataclass, field, fields

from smallvessel.algorithms.harmonization.matching import (
    ADVISED_CONTROLS,
    IMBALANCED,
    Demographics,
    imbalance,
)
from smallvessel.algorithms.harmonization.mean_signal import MeanFilter
from smallvessel.algorithms.harmonization.rish import COMMON_B
from smallvessel.algorithms.harmonization.settings import TemplateSettings
from smallvessel.algorithms.harmonization.sharpness import CURVE_WEIGHTS
from smallvessel.algorithms.harmonization.shells import Quality

UNMATCHED = "to match age and sex"
_FEWEST_TO_HIDE = 3
_MAY_DENOISE = frozenset({"--denoise", "--derivatives"})


@dataclass(frozen=True)
class FurtherShell:
    b: int  # the reference's, to which every site's is mapped
    order: int  # of the fit
    quality: Quality = field(default_factory=Quality)


@dataclass(frozen=True)
class Site:
    """`order`, the b-values, the directions and the fields of Quality are those of the main shell."""

    label: str  # in file names
    order: int  # of the fit
    b_values: tuple[int, ...]  # of the shells used
    dropped_b_values: tuple[int, ...]
    directions: tuple[int, ...]  # the counts that occur
    preprocessing: tuple[str, ...]  # options that its scans must share with its controls
    rule: str  # --controls, as it was given
    candidates: Demographics  # before matching
    inputs: str  # a digest of the candidates, their ages and sexes, and their scans
    controls: tuple[str, ...]  # sessions
    matched: Demographics
    left_out: dict[str, str] = field(default_factory=dict)  # session: why
    flagged: dict[str, list[str]] = field(default_factory=dict)  # session: its quality flags
    checks: dict[str, list[float]] = field(default_factory=dict)  # fa_before, ...: sorted, so naming nobody
    roughness: float | None = None
    blur: float = 0.0
    noise: tuple[float, ...] = ()
    curve: tuple[float, ...] = ()
    mean_noise: float | None = None
    mean_filter: MeanFilter | None = None
    decay: float | None = None
    unevenness: float | None = None
    further: tuple[FurtherShell, ...] = ()

    @property
    def quality(self) -> Quality:
        return Quality(**{part.name: getattr(self, part.name) for part in fields(Quality)})

    def shell(self, further: int | None) -> FurtherShell:
        """A further shell by its b-value, or the main one in that form."""
        if further:
            return next(shell for shell in self.further if shell.b == further)
        return FurtherShell(round(COMMON_B), self.order, self.quality)

    @property
    def shells(self) -> list[int | None]:
        """None for the main shell, then the further ones' b-values."""
        return [None, *(shell.b for shell in self.further)]


@dataclass(frozen=True)
class Model:
    reference_site: str
    site_column: str
    template: TemplateSettings
    seed: int
    sloppy: bool
    template_sites: tuple[str, ...]  # those that built the template; the others were added
    sites: dict[str, Site]
    files: dict[str, str] = field(default_factory=dict)  # name: SHA-256

    @property
    def reference(self) -> Site:
        return self.sites[self.reference_site]

    def scaled_orders(self, site: str, further: int | None = None) -> range:
        """The orders that the site and the reference both support."""
        return range(
            0, min(self.sites[site].shell(further).order, self.reference.shell(further).order) + 1, 2
        )

    def noise_compares(self, site: str) -> bool:
        """Denoising empties the fit's residual, by which noise is measured, far more than the mean signal."""
        own, other = (
            _MAY_DENOISE.intersection(one.preprocessing) for one in (self.sites[site], self.reference)
        )
        return own == other

    def share_people(self, *sites: str) -> bool:
        """Whether someone is a control at two of these sites, as travelling heads are."""
        subjects = [name.partition("_")[0] for site in sites for name in self.sites[site].controls]
        return len(set(subjects)) < len(subjects)

    def find_site(self, name: str) -> str | None:
        """The model's spelling of a site's name."""
        return next((site for site in self.sites if site.casefold() == name.strip().casefold()), None)

    def warnings(self) -> list[str]:
        found = ["The model was trained with --sloppy, for trials only."] * self.sloppy
        for name, site in self.sites.items():
            if (count := site.matched.count) < ADVISED_CONTROLS:
                found.append(
                    f"Site {name} has too few training controls ({count}; at least {ADVISED_CONTROLS} are "
                    "advised), so the scales hold differences between people as well as between scanners."
                    + " Its maps come close to one person's, blurred: check that you may share them."
                    * (count < _FEWEST_TO_HIDE)
                )
            if name != self.reference_site and not (site.noise and self.reference.noise):
                found.append(
                    f"Site {name} is not matched to the reference in noise"
                    + " or sharpness" * (not (site.roughness and self.reference.roughness))
                    + ", so some difference in FA and MD will remain. That match needs 19 directions "
                    "in every control of both sites, and a reference trained in format 2 or later."
                )
            if site.mean_filter and not self.noise_compares(name):
                found.append(
                    f"Site {name} and the reference differ in --denoise or --derivatives, so their noise in "
                    "MD cannot be compared, and a difference in PSMD may remain."
                )
            if site.mean_filter and abs(site.mean_filter.weight) == CURVE_WEIGHTS[-1]:
                found.append(
                    f"Site {name} differs from the reference in resolution by more than can be matched, so a "
                    "difference in PSMD may remain. A coarser --dwi-resolution brings them closer."
                )
            if lacking := [str(b) for b in self.reference.shells if b not in site.shells]:
                found.append(f"Site {name} lacks b = {', '.join(lacking)}, which the earlier sites share.")
            found += [
                f"{session} was left out: {why}."
                for session, why in site.left_out.items()
                if why != UNMATCHED
            ]
            found += [
                f"The control {session} is flagged {', '.join(flags)}. If it is a bad scan, leave it "
                "out of --controls and pass --retrain."
                for session, flags in site.flagged.items()
                if session in site.controls
            ]
            for covariate, gap in zip(
                ("age", "sex"), imbalance(site.matched, self.reference.matched), strict=True
            ):
                if name == self.reference_site:
                    continue
                if gap != gap:
                    found.append(f"Site {name} could not be matched for {covariate}, which is not given.")
                elif abs(gap) > IMBALANCED:
                    found.append(
                        f"The controls of site {name} differ from the reference's in {covariate}, by "
                        f"{abs(gap):.2f} SD. Some of its effect may be taken for the scanner's."
                    )
        return found
