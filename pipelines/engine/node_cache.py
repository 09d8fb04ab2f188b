"""What every plugin does to Nipype's cache and graph before a node runs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import networkx

from smallvessel.algorithms.errors import OutputError
from smallvessel.pipelines.engine.earlier_caches import follow_installation, migrate_result
from smallvessel.pipelines.engine.nipype_hooks import HASH_FILES, apply_memory_factor, result_file
from smallvessel.pipelines.engine.node_files import OUR_MARK, is_a_nodes, is_as_written
from smallvessel.pipelines.engine.published_inputs import read_published

# In a node's `plugin_args`: what it makes is already in the output folder.
ALREADY_DONE = "already_done"


def forget_if_damaged(node: Any) -> None:
    """Nipype trusts a cached result even after its files were cut short, or taken by a scratch cleaner."""
    folder, result = Path(node.output_dir()), result_file(node)
    if hashes := list(folder.glob(HASH_FILES)):
        try:
            whole = is_as_written(folder, result) and all(map(_is_whole, _paths(_outputs(node))))
            follow_installation(node, hashes[0])
        except Exception:  # whatever a damaged pickle raises
            whole = False
        if not whole:
            for path in (*hashes, result):
                path.unlink(missing_ok=True)


def _outputs(node: Any) -> list[Any]:
    try:
        outputs = node.result.outputs
    except (ImportError, AttributeError):
        migrate_result(result_file(node))
        outputs = node.result.outputs
    return list((outputs.trait_get() if hasattr(outputs, "trait_get") else outputs.dictcopy()).values())


def refuse_foreign_folders(graph: Any) -> None:
    """Nipype would empty them. Deeper down than a graph's own nodes, no other folder has our names."""
    for node in (node for node in graph if node.fullname.count(".") == 1):
        folder = Path(node.output_dir())
        if folder.exists() and (not folder.is_dir() or (any(folder.iterdir()) and not is_a_nodes(folder))):
            cause = "a step's cache would go here, and this holds files that smallvessel did not write"
            raise OutputError(cause, "Move it, or choose another --work-dir", folder)


def _is_whole(path: Path) -> bool:
    """After a power cut, files that were written last are empty."""
    return path.is_dir() or (path.is_file() and path.stat().st_size > 0)


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _paths(item)
    elif isinstance(value, str) and Path(value).is_absolute():
        yield Path(value)


def prepare(graph: Any) -> None:
    read_published(graph)
    prune(graph)
    refuse_foreign_folders(graph)
    for node in graph:
        apply_memory_factor(node)
        node.plugin_args = node.plugin_args | {OUR_MARK: True}


def prune(graph: Any) -> None:
    """Remove the nodes that are already done, and those that only they need, cached or not."""
    spare: set[Any] = set()
    for node in reversed(list(networkx.topological_sort(graph))):
        later = set(graph.successors(node))
        if node.plugin_args.get(ALREADY_DONE) or (later and later <= spare):
            spare.add(node)
            for waiting in later:
                for _, name in graph.edges[node, waiting]["connect"]:
                    waiting.input_source.pop(name, None)
    graph.remove_nodes_from(spare)
