"""What our plugins that schedule node by node add to Nipype's."""

from typing import Any

from nipype.pipeline.plugins.base import DistributedPluginBase

from smallvessel.pipelines.engine.node_cache import forget_if_damaged


class NodeHooks(DistributedPluginBase):
    """Distrusts a damaged cache, and gives each failed node and its traceback to `on_crash`."""

    def _local_hash_check(self, jobid: int, graph: Any) -> bool:
        forget_if_damaged(self.procs[jobid])
        return super()._local_hash_check(jobid, graph)

    def _report_crash(self, node: Any, result: Any = None) -> str:
        self.plugin_args["on_crash"](node, "".join(result["traceback"]))
        return node.fullname
