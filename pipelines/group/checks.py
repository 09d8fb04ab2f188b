"""What the user asked of the group level and cannot have is refused here, before any node runs."""

from contextlib import suppress
from pathlib import Path
from statistics import mode

from smallvessel.algorithms.errors import InputError, MissingInputError, UsageError, blaming
from smallvessel.algorithms.stats.derived import with_derived
from smallvessel.algorithms.stats.design import require_columns
from smallvessel.algorithms.stats.formula import Formula, parse_formula
from smallvessel.algorithms.stats.lesion_masks import Blocks, describe_grid
from smallvessel.algorithms.stats.lesion_model import model_people, numeric_covariate
from smallvessel.algorithms.stats.models import fit_model
from smallvessel.algorithms.stats.settings import GroupSettings, LesionMapSettings
from smallvessel.interfaces.group.cohort import Cohort, outcomes_of
from smallvessel.interfaces.io.lesion_model import load_model
from smallvessel.interfaces.io.matrices import read_matrix
from smallvessel.interfaces.io.participants import Participants
from smallvessel.interfaces.io.sparse_images import canonical_grid
from smallvessel.resources.template import SPACE


def check_request(cohort: Cohort, people: Participants, settings: GroupSettings, group_dir: Path) -> None:
    for path in filter(None, (settings.reference_edges, settings.lesion_model_file)):
        if Path(path).is_relative_to(group_dir.resolve()):
            raise UsageError(
                "this input lies among the results that the run replaces", "Copy it elsewhere", path
            )
    for formula in map(parse_formula, settings.models.formulas):
        people.require(*(column for column in formula.columns if column in people.columns))
        try:
            _check_model(cohort, formula)
        except InputError as error:
            raise InputError(f"--model '{formula}': {error.cause}", error.remedy) from None
    if not {"lesion-model", "lesion-tests"} <= set(settings.skip):
        _check_lesions(cohort, people, settings)
    if settings.reference_edges:
        _check_reference(cohort, settings.reference_edges)


def _check_model(cohort: Cohort, formula: Formula) -> None:
    """Each named outcome must fit, harmonized or not; of all the markers, at least one must."""
    require_columns(with_derived(cohort.table(), formula.variables), formula.columns)
    faults: dict[str, InputError] = {}
    fitted = set()
    for harmonized, table, own in cohort.variants():
        for outcome in outcomes_of(formula, cohort, harmonized, own):
            try:
                fit_model(table, outcome, formula)
                fitted.add(str(outcome))
            except InputError as error:
                faults.setdefault(str(outcome), error)
    for name, fault in faults.items():
        if name not in fitted and (formula.outcomes or not fitted):
            raise fault


def _check_lesions(cohort: Cohort, people: Participants, settings: GroupSettings) -> None:
    table, lesions, expected = cohort.with_masks(), settings.lesions, None
    if settings.lesion_model_file:
        model = load_model(settings.lesion_model_file)
        with blaming(settings.lesion_model_file):
            model.check_space(SPACE)
        lesions, expected = LesionMapSettings(model.covariate, model.group_column), model.blocks.fine
    if settings.lesion_model_file or (lesions.covariate, lesions.by, lesions.model.fit) != (
        "age",
        None,
        "penalised",
    ):
        columns = [lesions.covariate, *filter(None, [lesions.by])]
        people.require(*(column for column in columns if column not in cohort.markers))
        if table.empty:
            raise MissingInputError("no session has a WMH mask in template space", "Run the wmh pipeline")
        if settings.lesion_model_file:
            numeric_covariate(table, lesions.covariate)
        else:
            model_people(table, lesions.covariate, lesions.by)
    grids = {}
    for path in table["_mask"]:
        with suppress(InputError):  # the graph leaves that session out, and says why
            grids[path] = canonical_grid(path)
    if grids:
        # The commonest grid, so that the message names the odd mask even if it comes first.
        described = {describe_grid(grid): grid for grid in grids.values()}
        usual = Blocks(expected or described[mode(map(describe_grid, grids.values()))], (1, 1, 1))
        for path, grid in grids.items():
            with blaming(path):
                usual.require_grid(grid)


def _check_reference(cohort: Cohort, path: str) -> None:
    matrix = read_matrix(path)
    if not matrix.any():
        raise InputError("the reference has no edge", "Give a matrix with 1 for each reference edge", path)
    sizes: dict[str, int] = {}
    for atlas, files in (item for row in cohort.rows for item in row["_connectomes"].items()):
        with suppress(InputError):
            if atlas not in sizes and "nos" in files:
                sizes[atlas] = len(read_matrix(files["nos"]))
    if len(matrix) not in sizes.values():
        there = ", ".join(f"{atlas} has {size}" for atlas, size in sizes.items()) or "there is no connectome"
        raise InputError(
            f"the reference has {len(matrix)} nodes, and {there}", "Give one of that atlas", path
        )
