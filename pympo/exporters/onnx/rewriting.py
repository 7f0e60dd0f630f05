"""Changes to a traced graph that suit it to onnxruntime, and leave its function as it is."""

from typing import Any

import onnx_ir as ir

from pympo.exporters.onnx.graph import Builder

_FUNCTIONS = "local"  # the domain of the functions in the file


def suit_onnxruntime(model: ir.Model) -> None:
    _give_each_text_its_angles(model)
    _leave_heads_in_place(model)
    _hide_attention(model)
    _keep_residuals_apart(model)
    model.graph.sort()


def _give_each_text_its_angles(model: ir.Model) -> None:
    """Expand the cosines and sines that all texts share, which RotaryEmbedding cannot broadcast."""
    g = Builder(model.graph, narrow=False)
    for node in [node for node in model.graph if node.op_type == "RotaryEmbedding"]:
        if len(node.inputs) == 3:  # with no position_ids, they are (batch, length, width / 2)
            batch = g("Concat", g("Shape", model.graph.inputs[0], end=1), [1, 1], axis=0)
            for k in (1, 2):
                node.replace_input_with(k, g("Expand", node.inputs[k], batch))


def _leave_heads_in_place(model: ir.Model) -> None:
    """Give Attention (batch, length, heads · width), which saves its four transposed copies."""
    g = Builder(model.graph, narrow=False)
    node: Any
    for node in [node for node in model.graph if node.op_type == "Attention"]:
        projections, users = node.inputs[:3], node.outputs[0].consumers()
        transposes = [*(x.producer() for x in projections), *users]
        if len(users) != 1 or not all(map(_swaps_heads_and_tokens, transposes)):
            continue
        heads, shared_heads = (x.shape and x.shape[1] for x in projections[:2])
        if not (isinstance(heads, int) and isinstance(shared_heads, int)):
            continue
        joined = [g("Reshape", each.inputs[0], [0, 0, -1]) for each in transposes[:3]]
        counts = {"q_num_heads": heads, "kv_num_heads": shared_heads}
        y = g("Attention", *joined, *node.inputs[3:], **{**node.attributes, **counts})
        users[0].outputs[0].replace_all_uses_with(g("Reshape", y, [0, 0, heads, -1]))
        model.graph.remove([users[0], node], safe=True)


def _swaps_heads_and_tokens(node: ir.Node | None) -> bool:
    if node is None or node.op_type != "Transpose":
        return False
    return tuple(node.attributes.get_ints("perm", ())) == (0, 2, 1, 3)


def _hide_attention(model: ir.Model) -> None:
    """Put each Attention node inside a function, which onnxruntime inlines when it loads the file.

    Its `quantize_dynamic` mistakes the standard operator for its own of that name, and ruins it.
    """
    names: dict[object, str] = {}
    for node in [node for node in model.graph if node.op_type == "Attention"]:
        key = repr(dict(node.attributes)), *(x is None for x in node.inputs), len(node.outputs)
        if key not in names:
            names[key] = f"Attention{len(names)}"
            inputs = [x and ir.val(f"x{k}") for k, x in enumerate(node.inputs)]
            inner = ir.node("Attention", inputs, node.attributes, num_outputs=len(node.outputs))
            given, opsets = [x for x in inputs if x is not None], {"": model.opset_imports[""]}
            body = ir.Graph(given, inner.outputs, nodes=[inner], opset_imports=opsets)
            function = ir.Function(_FUNCTIONS, names[key], graph=body, attributes=[])
            model.functions[function.identifier()] = function
        given = [x for x in node.inputs if x is not None]
        call = ir.node(names[key], given, domain=_FUNCTIONS, num_outputs=len(node.outputs))
        ir.convenience.replace_nodes_and_values(
            model.graph, node, [node], [call], node.outputs, call.outputs
        )
    model.opset_imports[_FUNCTIONS] = 1


def _keep_residuals_apart(model: ir.Model) -> None:
    """Write the Add before a layer norm as a Sum, so that onnxruntime does not fuse the two.

    On a CPU, its SkipLayerNormalization takes several times as long as the pair.
    """
    for node in model.graph:
        if node.op_type == "LayerNormalization" and (x := node.inputs[0]) is not None:
            producer = x.producer()
            if producer is not None and producer.op_type == "Add":
                producer.op_type = "Sum"
