"""Without its cache, a step's output is read from the published part that holds it, and not made again."""

from typing import Any

from smallvessel.pipelines.engine.nipype_hooks import result_file

# In the `plugin_args` of a publish node whose part is current. PUBLISHED has the path for each of its
# file inputs, or None where there is no file. MARKERS has numbers, by the name of a step's output.
PUBLISHED, MARKERS = "published", "published_markers"


def read_published(graph: Any) -> None:
    """Cut the links that published values can stand in for, so that `prune` can spare their sources."""
    for publisher in [node for node in graph if PUBLISHED in node.plugin_args]:
        files = publisher.plugin_args[PUBLISHED]
        for source in [node for node in graph.predecessors(publisher) if not result_file(node).exists()]:
            links = graph.edges[source, publisher]["connect"]
            values = {output: files[name] for output, name in links if name in files}
            for reader in [node for node in graph.successors(source) if node is not publisher]:
                _stand_in(graph, source, reader, publisher.plugin_args[MARKERS] | values)


def _stand_in(graph: Any, source: Any, reader: Any, values: dict[str, Any]) -> None:
    links = graph.edges[source, reader]["connect"]
    for output, name in [link for link in links if isinstance(link[0], str) and link[0] in values]:
        links.remove((output, name))
        reader.input_source.pop(name, None)
        if values[output] is not None:
            reader.set_input(name, values[output])
    if not links:
        graph.remove_edge(source, reader)
