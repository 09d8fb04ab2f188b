"""What structural scans need in memory, for the nodes of a graph and the SLURM job around them alike."""

import math

from nipype import Workflow

from smallvessel.interfaces.io.images import open_image
from smallvessel.workflows.common.inputs import Session

MEMORY_FACTOR = "memory_factor"  # in a node's `plugin_args`: the engine multiplies its `mem_gb` by this
_LEAST_GB, _BYTES_A_VOXEL = 1.6, 130


def structural_voxels(session: Session) -> list[int]:
    return [math.prod(open_image(scan.path).shape) for scan in (session.flair, session.t1w) if scan]


def structural_memory_gb(voxels: list[int]) -> float:
    """What the hungriest anatomy or WMH step takes on scans of these sizes."""
    return max(_LEAST_GB, _BYTES_A_VOXEL * max(voxels, default=0) / 2**30)


def scale_memory(branch: Workflow, session: Session) -> Workflow:
    """The nodes' own figures are for a 1 mm head; finer scans need more."""
    factor = structural_memory_gb(structural_voxels(session)) / _LEAST_GB
    for name in branch.list_node_names():
        branch.get_node(name).plugin_args[MEMORY_FACTOR] = factor
    return branch
