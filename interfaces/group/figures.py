"""The figures for a paper, drawn from the other analyses' tables and maps."""

from nipype.interfaces.base import File, InputMultiObject

from smallvessel.interfaces.group.analysis import Analysis, AnalysisInputs, Results
from smallvessel.interfaces.group.cohort import Cohort
from smallvessel.interfaces.group.published import GroupFiles, describe_study, files_of_outcomes
from smallvessel.reports.group.drawing import paper_style
from smallvessel.reports.group.figures import paper_figures


class _FigureInputs(AnalysisInputs):
    outcomes = InputMultiObject(File(exists=True), mandatory=True)


class DrawFigures(Analysis):
    """`settings` are the user's formulas."""

    input_spec = _FigureInputs
    title = "figures"

    def analyse(self, cohort: Cohort, results: Results) -> None:
        files = GroupFiles(
            describe_study(cohort, self.inputs.settings), files_of_outcomes(self.inputs.outcomes)
        )
        with paper_style():
            for drawing in paper_figures(files):
                drawing.save(results.folder / "figures")
                row = {"figure": drawing.name, "caption": drawing.caption, "source": drawing.source}
                results.add("figures/figures", [row])
