"""One decoder for the first step and for all later ones, as Optimum's merged decoder is.

The decoder is traced as at its first step, where it computes the cross-attention's keys and values.
Later steps take them from the cache. Only the nodes that differ go inside an If, so that each
weight is loaded once, and the cached keys and values are never copied.
"""

from typing import Any

import onnx_ir as ir
from onnx_ir.passes.common import RemoveUnusedNodesPass

from pympo.exporters.onnx.generation import USE_CACHE
from pympo.exporters.onnx.graph import Builder

_CHOICE = "Choice"  # (condition, *values if it holds, *values if not), until it becomes an If


def reuse_cross_attention(graph: ir.Graph) -> None:
    """Give each user of those keys and values a twin that reads the cache, and choose one.

    Any other graph stays as it is. This one stays flat, for the rewriting and the lowering.
    """
    inputs: dict[Any, ir.Value] = {value.name: value for value in graph.inputs}
    outputs: list[Any] = [value for value in graph.outputs if ".encoder." in str(value.name)]
    if not outputs:
        return
    g = Builder(graph, narrow=False)
    graph.inputs.append(is_cached := ir.val(USE_CACHE, ir.DataType.BOOL, [1]))

    def choose(cached: Any, fresh: Any) -> list[ir.Value]:
        node = ir.node(_CHOICE, [is_cached, *cached, *fresh], num_outputs=len(fresh), graph=graph)
        for old, new in zip(fresh, node.outputs, strict=True):
            new.name, old.name, new.type, new.shape = old.name, new.name, old.type, old.shape
            old.replace_all_uses_with(new, replace_graph_outputs=True)
        for index, old in enumerate(fresh, 1 + len(cached)):
            node.replace_input_with(index, old)
        return list(node.outputs)

    past = [inputs[value.name.replace("present", "past_key_values")] for value in outputs]
    empty = [g("Slice", value, [0], [0], [2]) for value in past]
    cache = dict(zip(choose(empty, outputs), past, strict=True))
    for user in dict.fromkeys(user for value in cache for user in value.consumers()):
        operands = [cache.get(value, value) for value in user.inputs]  # type: ignore[arg-type]
        twins = g.node(user.op_type, operands, dict(user.attributes), len(user.outputs))
        choose(twins, user.outputs)
    graph.sort()


def nest_branches(model: ir.Model) -> None:
    """Turn each choice into an If, whose branches take the nodes that nothing else needs."""
    (graph := model.graph).sort()
    RemoveUnusedNodesPass()(model)
    varying = set(graph.inputs)  # all else stays outside, where onnxruntime folds it as it loads
    for node in graph:
        if varying.intersection(node.inputs):
            varying.update(node.outputs)
    for choice in [node for node in graph if node.op_type == _CHOICE]:
        values, count = list(choice.inputs[1:]), len(choice.outputs)
        branches = {
            "then_branch": _branch(choice, values[:count], varying),
            "else_branch": _branch(choice, values[count:], varying),
        }
        choice.resize_inputs(1)
        choice.op_type = "If"
        for name, branch in branches.items():
            choice.attributes.add(ir.AttrGraph(name, branch))


def _branch(choice: Any, values: list[Any], varying: set[ir.Value]) -> ir.Graph:
    graph, inside, needed = choice.graph, {choice}, set(values)
    nodes: list[ir.Node] = []
    for node in reversed(graph):
        outputs = node.outputs
        is_own = all(not y.is_graph_output() and inside.issuperset(y.consumers()) for y in outputs)
        if is_own and needed.intersection(outputs) and outputs[0] in varying:
            nodes.insert(0, node)
            inside.add(node)
            needed.update(node.inputs)
    graph.remove(nodes)
    return ir.Graph([], values, nodes=nodes, name="branch")
