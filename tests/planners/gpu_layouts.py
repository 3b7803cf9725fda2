"""Small GPU clusters for the tests of defragmentation."""

from tests.engine.shapes import GPU, with_gpus
from tests.planners.layouts import running
from tests.rig.objects import RACK, node


def gpu_nodes(contents, **more):
    """Nodes of 8 GPUs, in racks by their first letter, each with pods of so many GPUs. Pod `a0-1` is a0's second."""
    objects = [node(name, "64", "512Gi", {RACK: name[0]}, resources={GPU: "8"}) for name in contents]
    for name, sizes in contents.items():
        objects += [with_gpus(running(f"{name}-{at}", name, **more), size) for at, size in enumerate(sizes)]
    return objects


def gang(name, nodes, gpus=8, said=None, **more):
    """A pod on each of these nodes, or with a number so many that wait."""
    nodes = [None] * nodes if isinstance(nodes, int) else nodes
    said = {"group": name, "group_size": len(nodes), **(said or {})}
    return [with_gpus(running(f"{name}-{at}", on, owner=name, said=said, **more), gpus) for at, on in enumerate(nodes)]
