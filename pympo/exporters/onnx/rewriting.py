"""Changes to a traced graph that suit it to onnxruntime, and leave its function as it is."""

from functools import partial
from typing import Any

import onnx_ir as ir
import torch

from pympo.exporters.onnx.branches import reuse_cross_attention
from pympo.exporters.onnx.graph import Builder
from pympo.exporters.onnx.tracing import PLACEHOLDERS

_ONNXRUNTIME = "com.microsoft"  # the domain of its own operators
_MASKED = torch.finfo(torch.float32).min  # with -inf, a row of padding would give NaN


def suit_onnxruntime(model: ir.Model, is_rounded: bool) -> None:
    """A model that is not rounded yet must suit onnxruntime's quantisers too."""
    _drop_idle_reshapes(model)
    reuse_cross_attention(model.graph)
    _give_each_expert_its_tokens(model)
    _give_each_text_its_angles(model)
    _widen_bfloat16(model)
    if is_rounded:
        _leave_heads_in_place(model)
    else:
        _write_attention_out(model)
    _keep_residuals_apart(model)
    model.graph.sort()


def _drop_idle_reshapes(model: ir.Model) -> None:
    """Those that keep their input's shape, as one does after Whisper's attention."""
    node: Any
    for node in [node for node in model.graph if node.op_type == "Reshape"]:
        x, (y,) = node.inputs[0], node.outputs
        is_idle = x.shape is not None and not x.shape.has_unknown_dim() and x.shape == y.shape
        if is_idle and not y.is_graph_output():
            y.replace_all_uses_with(x)
            model.graph.remove(node, safe=True)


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
        joined = [_with_heads_joined(g, each.inputs[0]) for each in transposes[:3]]
        counts = {"q_num_heads": heads, "kv_num_heads": shared_heads}
        is_plain = not any(node.inputs[3:]) and not node.attributes.get_int("is_causal")
        if is_plain and heads == shared_heads:  # this one never forms all (length, length) scores
            scale = {name: each for name, each in node.attributes.items() if name == "scale"}
            y = g("MultiHeadAttention", *joined, num_heads=heads, **scale)
            y.producer().domain = _ONNXRUNTIME  # type: ignore[union-attr]
            model.opset_imports[_ONNXRUNTIME] = 1
        else:
            y = g("Attention", *joined, *node.inputs[3:], **{**node.attributes, **counts})
        for user in (split := users[0].outputs[0]).consumers():
            if user.op_type == "Reshape" and _differ_only_in_heads(split, user.outputs[0]):
                _replace(user, y)
        split.replace_all_uses_with(g("Reshape", y, [0, 0, heads, -1]))
        model.graph.remove([users[0], node], safe=True)


def _with_heads_joined(g: Builder, split: Any) -> ir.Value:
    """It is the value that was split, if there is one. On a short text, every node counts."""
    node = split.producer()
    if node.op_type == "Reshape" and _differ_only_in_heads(split, node.inputs[0]):
        return node.inputs[0]
    return g("Reshape", split, [0, 0, -1])


def _differ_only_in_heads(split: Any, joined: Any) -> bool:
    """Whether one is (batch, length, heads, width) and the other (batch, length, heads · width)."""
    shapes = split.shape, joined.shape
    return all(shapes) and len(shapes[1]) == 3 and shapes[0][:2] == shapes[1][:2]


def _swaps_heads_and_tokens(node: ir.Node | None) -> bool:
    if node is None or node.op_type != "Transpose":
        return False
    return tuple(node.attributes.get_ints("perm", ())) == (0, 2, 1, 3)


def _write_attention_out(model: ir.Model) -> None:
    """softmax(scale · Q Kᵀ + mask) V, in place of each Attention node.

    onnxruntime's `quantize_dynamic` mistakes the standard operator for its own of that name, and
    ruins it.
    """
    g = Builder(model.graph, narrow=False)
    node: Any
    for node in [node for node in model.graph if node.op_type == "Attention"]:
        q, k, v, *optional = node.inputs
        mask, *past = optional or [None]
        (_, heads, _, width), groups = q.shape, k.shape[1]
        if past:
            k, v = g("Concat", past[0], k, axis=2), g("Concat", past[1], v, axis=2)
        multiply = partial(g, "MatMul") if heads == groups else partial(_grouped_product, g, groups)
        scores = multiply(q, g("Transpose", k, perm=[0, 1, 3, 2]))
        if (scale := node.attributes.get_float("scale", width**-0.5)) != 1:
            scores = g("Mul", scores, scale)
        if node.attributes.get_int("is_causal"):
            mask = g("Trilu", g("Expand", True, g("Shape", scores, start=2)), upper=0)
            mask.dtype = ir.DataType.BOOL
        if mask is not None:
            is_boolean = mask.dtype == ir.DataType.BOOL
            scores = g("Add", scores, g("Where", mask, 0.0, _MASKED) if is_boolean else mask)
        _replace(node, multiply(g("Softmax", scores), v), k, v)


def _grouped_product(g: Builder, groups: int, a: ir.Value, b: ir.Value) -> ir.Value:
    """(batch, heads, m, k) times (batch, groups, k, n), without a copy of b for each head."""
    y = g("MatMul", g("Reshape", a, [0, groups, -1, 0]), b)
    return g("Reshape", y, g("Concat", g("Shape", a, end=3), [-1], axis=0))


def _widen_bfloat16(model: ir.Model) -> None:
    """Compute in float32 and round the result, as torch does. Falcon's ALiBi is in bfloat16.

    onnxruntime has no arithmetic in bfloat16 on a CPU.
    """
    g, narrow = Builder(model.graph, narrow=False), ir.DataType.BFLOAT16
    value: Any
    for value in [each for each in model.graph.initializers.values() if each.dtype == narrow]:
        wide = torch.from_numpy(value.const_value.numpy().astype("float32"))
        value.replace_all_uses_with(g("Cast", wide, to=narrow))
        value.const_value = ir.tensor(wide)  # unused now, but read once more
    for node in [node for node in model.graph if node.op_type in ("Add", "Sub", "Mul", "Div")]:
        if node.outputs[0].dtype == narrow:
            _replace(node, g("Cast", g(node.op_type, *map(g.float32, node.inputs)), to=narrow))


def _give_each_expert_its_tokens(model: ir.Model) -> None:
    """Split the tokens, which are sorted by expert, and multiply each run by its expert's layer."""
    g = Builder(model.graph, narrow=False)
    node: Any
    for node in [node for node in model.graph if node.op_type == "Experts"]:
        (x, counts), names = node.inputs, node.attributes.get_strings("layers")
        runs = g.split(x, counts, len(names), axis=1)
        products = [
            ir.node("Multiply", [run], {"layer": name}, domain=PLACEHOLDERS, graph=model.graph)
            for name, run in zip(names, runs, strict=True)
        ]
        _replace(node, g.concat([product.outputs[0] for product in products], axis=1))


def _replace(node: ir.Node, *values: ir.Value) -> None:
    """Remove a node, whose outputs these values take over."""
    for old, new in zip(node.outputs, values, strict=False):
        new.name, new.type, new.shape = old.name, old.type, old.shape
        old.replace_all_uses_with(new, replace_graph_outputs=True)
    assert node.graph is not None
    node.graph.remove(node, safe=True)


def _keep_residuals_apart(model: ir.Model) -> None:
    """Write the Add before a layer norm as a Sum, so that onnxruntime does not fuse the two.

    On a CPU, its SkipLayerNormalization takes several times as long as the pair.
    """
    for node in model.graph:
        if node.op_type == "LayerNormalization" and (x := node.inputs[0]) is not None:
            producer = x.producer()
            if producer is not None and producer.op_type == "Add":
                producer.op_type = "Sum"
