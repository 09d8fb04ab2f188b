"""What every plugin does to Nipype's cache and graph before a node runs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import networkx

# In a node's `plugin_args`: what it makes is already in the output folder.
ALREADY_DONE = "already_done"


def forget_if_damaged(node: Any) -> None:
    """Nipype trusts a cached result even after a scratch cleaner has taken its files."""
    folder = Path(node.output_dir())
    if hashes := list(folder.glob("_0x*.json")):
        try:
            outputs = node.result.outputs
            values = outputs.trait_get() if hasattr(outputs, "trait_get") else outputs.dictcopy()
            whole = all(map(_is_whole, _paths(list(values.values()))))
        except Exception:  # whatever a damaged pickle raises
            whole = False
        if not whole:
            for path in (*hashes, folder / f"result_{node.name}.pklz"):
                path.unlink(missing_ok=True)


def _is_whole(path: Path) -> bool:
    """After a power cut, files that were written last are empty."""
    return path.is_dir() or (path.is_file() and path.stat().st_size > 0)


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _paths(item)
    elif isinstance(value, str) and Path(value).is_absolute():
        yield Path(value)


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
