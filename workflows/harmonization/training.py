"""The graph of the harmonize level: features, the template's rounds, each site's scales, and the model."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from nipype import Merge, Node, Workflow

from smallvessel.algorithms.harmonization.settings import TemplateSettings
from smallvessel.interfaces.harmonization.scans import (
    CheckControl,
    ExtractFeatures,
    MeasureDetail,
    RegisterScan,
)
from smallvessel.interfaces.harmonization.training import (
    AverageSite,
    Control,
    ScaleSite,
    TrainingPlan,
    UpdateTemplate,
    WriteModel,
)
from smallvessel.interfaces.io import rish_model

Source = tuple[Node, str] | Path  # a node's output, or a file of the model that is extended
SCAN_MEMORY_GB = 1.0


def init_training_wf(plan: TrainingPlan, output_dir: Path, name: str = "harmonize") -> Workflow:
    """Each scan's registration in each round is a node. Extending a model takes one round."""
    graph = _Graph(plan, name)
    model, earlier = plan.model, plan.earlier
    template: Source
    if earlier:
        template = earlier / rish_model.TEMPLATE
        matches = graph.register(template, "added")
    else:
        template = graph.update_template(graph.features, "pose", 0)
        for number in range(1, model.template.rounds + 1):
            # The affine mean has no fine detail to register to.
            matches = graph.register(template, f"round{number}", coarse=number == 1 < model.template.rounds)
            template = graph.update_template(matches, "match", number)

    shells = [(site, further) for site in plan.controls for further in model.sites[site].shells]
    means = {shell: graph.average(*shell, matches, template) for shell in shells}
    scales = {shell: graph.scale(*shell, means) for shell in shells}
    checks = []
    for site in plan.controls:
        checked = graph.check(site, matches, template, means[site, None], scales[site, None])
        checks.append(graph.gather(checked, "check", f"checks_{model.sites[site].label}")[0])

    # Always run: the model folder may have been changed or removed since the cache last saw it.
    write = Node(WriteModel(settings=plan, output_dir=output_dir), "write_model", overwrite=True)
    graph.feed(
        write,
        template=template,
        features=graph.gather(list(means.values()), "features", "all_features"),
        summaries=graph.gather(list(means.values()), "summary", "all_summaries"),
        scales=graph.gather(list(scales.values()), "scales", "all_scales"),
        checks=graph.gather(checks, "out", "all_checks"),
    )
    if not earlier:
        reference = [means[model.reference_site, further] for further in model.reference.shells]
        graph.feed(write, trends=graph.gather(reference, "trends", "all_trends"))
    return graph.workflow


def _of_shell(name: str, further: int | None) -> str:
    return f"{name}_b-{further}" if further else name


def _tag(control: Control) -> str:
    return control.name.replace("+", "_")


def _files(control: Control) -> dict[str, Path | None]:
    return {field: getattr(control, field) for field in ("dwi", "bval", "bvec", "mask", "excluded")}


class _Graph:
    """Dicts of nodes go by the controls' names."""

    def __init__(self, plan: TrainingPlan, name: str) -> None:
        self.plan, self.workflow = plan, Workflow(name)
        # The number of rounds stays out of the nodes' hashes, so that more rounds can reuse earlier ones.
        self.settings = replace(plan.model.template, rounds=TemplateSettings.rounds)
        self.controls = [control for controls in plan.controls.values() for control in controls]
        self.features = {}
        for site, controls in plan.controls.items():
            for control in controls:
                order = plan.model.sites[site].order
                step = ExtractFeatures(**_files(control), order=order, settings=self.settings.voxel_mm)
                self.features[control.name] = Node(step, f"features_{_tag(control)}", mem_gb=SCAN_MEMORY_GB)

    def feed(self, node: Node, **sources: Source) -> None:
        for field, source in sources.items():
            if isinstance(source, Path):
                setattr(node.inputs, field, str(source))
            else:
                self.workflow.connect(*source, node, field)

    def gather(self, nodes: Sequence[Node], field: str, name: str) -> tuple[Node, str]:
        merge = Node(Merge(len(nodes), no_flatten=True), name, run_without_submitting=True)
        self.workflow.connect([(node, merge, [(field, f"in{n}")]) for n, node in enumerate(nodes, 1)])
        return merge, "out"

    def register(self, template: Source, stage: str, coarse: bool = False) -> dict[str, Node]:
        nodes, settings = {}, self.settings
        if coarse:
            settings = replace(settings, iterations=(*settings.iterations[:-1], 0))
        for control in self.controls:
            step, own = (
                RegisterScan(settings=settings, seed=self.plan.model.seed),
                self.features[control.name],
            )
            node = nodes[control.name] = Node(step, f"{stage}_{_tag(control)}", mem_gb=0.5)
            self.feed(node, contrast=(own, "contrast"), pose=(own, "pose"), template=template)
        return nodes

    def update_template(self, matches: dict[str, Node], field: str, number: int) -> Source:
        step = UpdateTemplate(settings=self.settings, last=number == self.plan.model.template.rounds)
        node = Node(step, f"template{number}", mem_gb=0.5)
        self.feed(
            node,
            contrasts=self.gather(list(self.features.values()), "contrast", f"contrasts{number}"),
            matches=self.gather(list(matches.values()), field, f"matches{number}"),
        )
        return node, "template"

    def average(self, site: str, further: int | None, matches: dict[str, Node], template: Source) -> Node:
        model, controls = self.plan.model, self.plan.controls[site]
        label, order = _of_shell(model.sites[site].label, further), model.sites[site].shell(further).order
        people = [(control.name, control.age, control.female) for control in controls]
        step = AverageSite(site=site, people=people, match_noise=model.noise_compares(site))
        node = Node(step, f"mean_{label}", mem_gb=SCAN_MEMORY_GB)
        details = [
            Node(
                MeasureDetail(**_files(control), order=order, further=further),
                _of_shell(f"detail_{_tag(control)}", further),
                mem_gb=SCAN_MEMORY_GB,
            )
            for control in controls
        ]
        features = details if further else [self.features[control.name] for control in controls]
        self.feed(
            node,
            template=template,
            details=self.gather(details, "detail", f"site_details_{label}"),
            noises=self.gather(details, "noise", f"site_noises_{label}"),
            features=self.gather(features, "features", f"site_features_{label}"),
            matches=self.gather([matches[c.name] for c in controls], "match", f"site_matches_{label}"),
        )
        return node

    def scale(self, site: str, further: int | None, means: dict[tuple[str, int | None], Node]) -> Node:
        """Also gives the site's mean the reference's quality, to filter its controls by."""
        model, earlier, mean = self.plan.model, self.plan.earlier, means[site, further]
        step = ScaleSite(site=site, settings=model.reference.matched if earlier else None)
        node = Node(step, _of_shell(f"scales_{model.sites[site].label}", further))
        self.feed(node, features=(mean, "features"), summary=(mean, "summary"))
        if earlier:
            mean.inputs.settings = model.reference.shell(further).quality
            features = earlier / rish_model.features_name(model.reference, further)
            self.feed(
                node, reference_features=features, reference_trends=earlier / rish_model.trends_name(further)
            )
            return node
        reference = means[model.reference_site, further]
        self.feed(
            node, **{f"reference_{field}": (reference, field) for field in ("features", "trends", "summary")}
        )
        if site != model.reference_site:
            self.feed(mean, reference_summary=(reference, "summary"))
        return node

    def check(
        self, site: str, matches: dict[str, Node], template: Source, mean: Node, scales: Node
    ) -> list[Node]:
        nodes = []
        for control in self.plan.controls[site]:
            step = CheckControl(**_files(control), order=self.plan.model.sites[site].order)
            nodes.append(Node(step, f"check_{_tag(control)}", mem_gb=SCAN_MEMORY_GB))
            self.feed(
                nodes[-1],
                match=(matches[control.name], "match"),
                summary=(mean, "summary"),
                scales=(scales, "scales"),
                template=template,
            )
        return nodes
