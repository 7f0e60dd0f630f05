"""Every format as ONNX operators, in a table that is tied to a head."""

from pathlib import Path

import onnx
import onnx_ir as ir
import onnxruntime
import pytest
import torch
from torch.testing import assert_close

import pympo
from pympo.exporters.onnx.activations import Activations, plans
from pympo.exporters.onnx.graph import Builder, minify
from pympo.exporters.onnx.lowering import Lowering
from pympo.exporters.onnx.tracing import OPSET, FormatTracer
from pympo.nn.formats import Bands, Codebook, Dense, Factored, GaugeFixedMPO, LowRank, Quantised
from pympo.nn.formats.rounded_mpo import RoundedMPO, RoundedTensors
from pympo.tensor.layout import Layout

ROWS, WIDTH = 600, 96


def quantised(bits, group=32, rows=ROWS, width=WIDTH, **options):
    matrix = torch.randn(rows, width) * (torch.rand(rows, 1) + 0.5)
    return Quantised.from_matrix(matrix, bits, group, **options)


def low_rank(rows=ROWS, width=WIDTH):
    return LowRank.from_factors(torch.randn(rows, 8), torch.randn(8, width))


def chain(rows=ROWS):
    shapes = Layout(rows, WIDTH, (6, 10, 10), (4, 4, 6)).core_shapes((3, 4))
    return GaugeFixedMPO.from_cores([torch.randn(shape) for shape in shapes], (rows, WIDTH))


def rounded_chain():
    shapes = Layout(ROWS, WIDTH, (20, 30), (8, 12)).core_shapes((8,))
    parts = [quantised(5, rows=20, width=64), quantised(8, rows=8, width=360)]
    return RoundedMPO(RoundedTensors(parts, shapes), (ROWS, WIDTH))


def codebook(rows=ROWS):
    codes = torch.randint(256, (rows, 12), dtype=torch.uint8)
    centroids = torch.randint(-127, 128, (12, 256, WIDTH // 12), dtype=torch.int8)
    return Codebook(codes, centroids, torch.randint(64, 256, (rows,)).byte(), torch.rand(12))


def factored(rows=ROWS, right_bits=8):
    lefts = [quantised(bits, 16, rows, 16, row_scales=False) for bits in (8, 4, 2)]
    return Factored(lefts, quantised(right_bits, rows=48), torch.randn(WIDTH))


def bands(order):
    forms = [quantised(8, rows=20), factored(300), quantised(2, rows=280)]
    return Bands(order and torch.randperm(ROWS).split([20, 300, 280]), forms)


FORMATS = {
    "dense": lambda: Dense(torch.randn(ROWS, WIDTH)),
    "tall": low_rank,
    "wide": lambda: low_rank(WIDTH, ROWS),
    "8 bits": lambda: quantised(8),
    "8 bits, odd width": lambda: quantised(8, width=75),
    "4 bits": lambda: quantised(4),
    "4 bits, odd width": lambda: quantised(4, 64, width=75),
    "4 bits, odd groups": lambda: quantised(4, 24),
    "2 bits": lambda: quantised(2, row_scales=False),
    "2 bits, odd width": lambda: quantised(2, 64, width=75),
    "3 bits": lambda: quantised(3),
    "5 bits": lambda: quantised(5),
    "6 bits, odd width": lambda: quantised(6, 64, width=75),
    "5 bits for int8, odd sizes": lambda: quantised(5, 64, 597, 75, in_int8=True),
    "4 bits for int8": lambda: quantised(4, in_int8=True),
    "3 bits for int8, odd sizes": lambda: quantised(3, 64, 597, 75, in_int8=True),
    "2 bits for int8": lambda: quantised(2, row_scales=False, in_int8=True),
    "factored": factored,
    "factored at 4 bits": lambda: factored(right_bits=4),
    "bands": lambda: bands(order=True),
    "bands in order": lambda: bands(order=None),
    "codebook": lambda: Factored([codebook()], quantised(8, rows=WIDTH)),
    "rounded cores": rounded_chain,
    "traced bands": lambda: Bands(None, [chain(590), quantised(4, rows=10)]),
}
TOLERANCES = {
    Activations.EXACT: 1e-5,
    Activations.TWO_PARTS: 1e-4,
    Activations.PER_BLOCK: 0.02,
    Activations.PER_TOKEN: 0.02,
}


def session_of(build, inputs, narrow=True):
    """Also the bytes of the tensors that are stored, and of those that onnxruntime keeps."""
    inputs = [ir.val(name, dtype, shape) for name, (dtype, shape) in inputs.items()]
    graph = ir.Graph(inputs, [], nodes=[], opset_imports={"": OPSET}, name="graph")
    for number, y in enumerate(build(Builder(graph, narrow), *inputs)):
        y.name, y.dtype = f"y{number}", ir.DataType.FLOAT
        graph.outputs.append(y)
    minify(model := ir.Model(graph, ir_version=11))
    ir.save(model, "stored.onnx")
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = "folded.onnx", 3
    session = onnxruntime.InferenceSession("stored.onnx", options)
    tensors = (onnx.load(file).graph.initializer for file in ("stored.onnx", "folded.onnx"))
    return session, *(sum(len(t.raw_data) for t in each) for each in tensors)


def tied(form, bias, activations, tracer):
    def build(builder, ids, x):
        lowering = Lowering(builder, tracer, activations)
        return lowering.rows(form, ids), lowering.multiply(form, x, bias)

    x = ir.DataType.FLOAT, ["batch", "length", form.shape[1]]
    return session_of(build, {"ids": (ir.DataType.INT64, ["n"]), "x": x})


@pytest.mark.parametrize("name", FORMATS)
@torch.no_grad()
def test_rows_and_products_are_the_formats_own_and_stay_packed(name):
    form, tracer = FORMATS[name](), FormatTracer()
    (rows, width), matrix = form.shape, form.matrix()
    bias = torch.randn(rows)
    for activations, tolerance in TOLERANCES.items():
        session, stored, kept = tied(form, bias, activations, tracer)
        if activations is not Activations.PER_TOKEN:  # which is never that of a tied table
            assert stored < form.nbytes + bias.nbytes + 1_200  # shapes, axes and the like
        assert kept < 3.5 * stored  # a copy of at least 4 bits for the products, and float scales
        for ids, x in (
            (torch.tensor([rows - 1]), torch.randn(1, 1, width)),  # so most bands get no id
            (torch.cat([torch.randperm(rows), torch.arange(5)]), torch.randn(3, 7, width)),
        ):
            outputs = session.run(None, {"ids": ids.numpy(), "x": x.numpy()})
            for y, expected in zip(outputs, (matrix[ids], x @ matrix.T + bias), strict=True):
                assert y.shape == expected.shape
                assert (torch.from_numpy(y) - expected).norm() < tolerance * expected.norm()


def product(form, activations):
    def build(builder, x):
        return [Lowering(builder, FormatTracer(), activations).multiply(form, x)]

    session, *_ = session_of(build, {"x": (ir.DataType.FLOAT, ["batch", "length", form.shape[1]])})
    return lambda x: torch.from_numpy(session.run(None, {"x": x.numpy()})[0])


@pytest.mark.parametrize("activations", [Activations.PER_TOKEN, Activations.PER_BLOCK])
@torch.no_grad()
def test_each_token_is_rounded_by_itself(activations):
    form, x = quantised(8), torch.randn(5, 1, WIDTH)
    x[1], x[2], x[3], x[4] = 1e4 * x[1], x[2].abs() + 1, -x[3].abs(), 0
    multiply, expected = product(form, activations), form.multiply(x)
    together = multiply(x)
    assert_close(together, torch.cat([multiply(text[None]) for text in x]), atol=1e-4, rtol=1e-4)
    assert ((together - expected).norm(dim=2) <= 0.02 * expected.norm(dim=2)).all()


@pytest.mark.parametrize("function", ["Relu", "Gelu"])
@torch.no_grad()
def test_a_one_sided_input_gets_nearly_all_of_its_levels(function):
    form, x = quantised(4, in_int8=True), torch.randn(4, 50, WIDTH)
    x[0] = -x[0].abs()  # so GELU is at its lowest, and its peak is 0

    def build(builder, x):
        lowering = Lowering(builder, FormatTracer(), Activations.PER_TOKEN)
        y = builder(function, x)
        return lowering.multiply(form, y), lowering.multiply(form, builder("Identity", y))

    session, *_ = session_of(build, {"x": (ir.DataType.FLOAT, ["batch", "length", WIDTH])})
    expected = form.multiply(getattr(torch.nn.functional, function.lower())(x))
    known, unknown = (torch.from_numpy(y) - expected for y in session.run(None, {"x": x.numpy()}))
    assert known[1:].norm() < 0.7 * unknown[1:].norm()
    assert known[0].norm() <= 0.03 * expected[0].norm()


@torch.no_grad()
def test_no_pair_of_integer_products_overflows_16_bits():
    matrix = torch.cat([torch.randn(9, 75), torch.ones(1, 75), -torch.ones(1, 75)])
    x = torch.ones(1, 1, 75)  # all of which is rounded to 255
    form = Quantised.from_matrix(matrix, 8)
    assert_close(
        product(form, Activations.PER_TOKEN)(x)[..., 9:],
        form.multiply(x)[..., 9:],
        atol=0,
        rtol=0.01,
    )
    tensors = map(onnx.numpy_helper.to_array, onnx.load("folded.onnx").graph.initializer)
    (weights,) = (torch.tensor(each).int() for each in tensors if each.shape == (75, 11))
    for one_sign in (weights.clamp(min=0), -weights.clamp(max=0)):
        assert 30_000 < 255 * (one_sign[:-1:2] + one_sign[1::2]).max() <= 32_767


@torch.no_grad()
def test_an_encoders_weights_are_stored_in_few_bits_and_loaded_as_int8():
    for bits in (2, 3, 4, 5, 6):
        form, x = quantised(bits, in_int8=True), torch.rand(2, 3, WIDTH)

        def build(builder, x, form=form):
            lowering = Lowering(builder, FormatTracer(), Activations.MIXED, {form: (-0.5, 1.0)})
            return [lowering.multiply(form, x)]

        inputs = {"x": (ir.DataType.FLOAT, ["batch", "length", WIDTH])}
        session, stored, _ = session_of(build, inputs)
        assert stored < form.nbytes + 200
        graph = onnx.load("folded.onnx").graph
        assert [node.op_type for node in graph.node] == ["QuantizeLinear", "MatMulIntegerToFloat"]
        tensors = {each.name: onnx.numpy_helper.to_array(each) for each in graph.initializer}
        integers, scales = (torch.tensor(tensors[graph.node[1].input[k]]) for k in (1, 3))
        assert integers.dtype == torch.int8 and integers.int().abs().max() <= 64
        assert_close((integers * scales).T, form.matrix())
        y = torch.from_numpy(session.run(None, {"x": x.numpy()})[0])
        assert (y - form.multiply(x)).norm() < 0.005 * y.norm()


def test_an_input_with_outliers_gets_no_fixed_range():
    forms = torch.nn.ModuleList(quantised(4) for _ in range(2))
    even, uneven = torch.randn(2, 1, 200, WIDTH)
    uneven[0, 0, 0] = 100

    def run():
        return {"y": forms[0].multiply(even) + forms[1].multiply(uneven)}

    loose, tight, tightest = plans(forms, [run], [0.2, 0.02, 0.001])
    assert all(isinstance(way, tuple) for way in loose.values())
    assert tight[forms[0]] == pytest.approx([1.05 * each for each in map(float, even.aminmax())])
    assert tight[forms[1]] is Activations.PER_TOKEN
    assert list(tightest.values()) == [Activations.PER_BLOCK] * 2
    assert "multiply" not in vars(forms[0])


@pytest.mark.parametrize("name", ["8 bits", "2 bits", "3 bits", "bands"])
@torch.no_grad()
def test_a_head_takes_only_products_that_have_kernels(name):
    def build(builder, x):
        lowering = Lowering(builder, FormatTracer(), Activations.PER_BLOCK)
        return [lowering._multiply_head(FORMATS[name](), x)]

    session_of(build, {"x": (ir.DataType.FLOAT, ["batch", "length", WIDTH])})
    nodes = [node for node in onnx.load("folded.onnx").graph.node if node.op_type == "MatMulNBits"]
    settings = [{each.name: each.i for each in node.attribute} for node in nodes]
    kinds = {(each["bits"], each["accuracy_level"]) for each in settings}
    assert kinds and kinds <= {(4, 4), (8, 4)}


@torch.no_grad()
def test_the_slices_of_a_network_share_its_nodes():
    model = pympo.load(Path(__file__).parents[1] / "formats" / "model-2-network").float()
    attention = model.blocks[0].attention
    forms, width = (attention.query.form, attention.key.form), model.config.width

    def build(builder, x):
        lowering = Lowering(builder, FormatTracer(), Activations.EXACT)
        return [lowering.multiply(form, x) for form in forms]

    session, *_ = session_of(build, {"x": (ir.DataType.FLOAT, ["batch", "length", width])})
    x = torch.randn(3, 2, width)
    for y, form in zip(session.run(None, {"x": x.numpy()}), forms, strict=True):
        assert_close(torch.from_numpy(y), form.multiply(x))
    stored = [tensor.raw_data for tensor in onnx.load("folded.onnx").graph.initializer]
    assert all(stored.count(node.numpy().tobytes()) == 1 for node in forms[0].stack.nodes)


@pytest.mark.parametrize("wrong", [ROWS, -1])
def test_an_id_outside_the_bands_is_an_error(wrong):
    session, *_ = tied(bands(order=None), None, Activations.EXACT, FormatTracer())
    inputs = {"ids": torch.tensor([3, wrong]).numpy(), "x": torch.zeros(1, 1, WIDTH).numpy()}
    with pytest.raises(Exception, match="Split"):
        session.run(None, inputs)


@pytest.mark.parametrize(
    ("tensor", "size"),
    [
        (torch.arange(512)[None], 40),
        (torch.zeros(1, 512, dtype=torch.int64), 24),
        (torch.ones(1, 1, 64, 64, dtype=torch.bool).tril(), 33),
        (torch.linspace(0, 1, 512).bfloat16().float(), 1_024),
        (torch.linspace(0, 1, 512), 2_048),
    ],
)
def test_buffers_are_stored_in_few_bytes_without_loss(tensor, size):
    def build(builder):
        value = ir.val("buffer", const_value=ir.tensor(tensor))
        builder.graph.register_initializer(value)
        y = builder("Cast", value, to=ir.DataType.FLOAT)
        builder.shrink_constants()
        return [y]

    session, stored, _ = session_of(build, {})
    assert stored == size
    assert_close(torch.from_numpy(session.run(None, {})[0]), tensor.float(), atol=0, rtol=0)


@pytest.mark.parametrize("name", ["4 bits", "8 bits", "factored"])
@torch.no_grad()
def test_a_head_is_not_misled_by_a_huge_feature(name):
    table, x = torch.randn(ROWS, WIDTH), torch.randn(1, 5, WIDTH)
    table[:, 0], x[..., 0] = 0, 200
    form = Quantised.from_matrix(table, 4 if name == "4 bits" else 8, 32)
    if name == "factored":
        form = Factored([quantised(8, width=48)], Quantised.from_matrix(table[:48], 8))

    def build(builder, x):
        lowering = Lowering(builder, FormatTracer(), Activations.PER_BLOCK)
        return lowering._multiply_head(form, x), lowering.multiply(form, x)

    session, *_ = session_of(build, {"x": (ir.DataType.FLOAT, ["batch", "length", WIDTH])})
    expected = form.multiply(x)
    as_head, as_layer = (
        (torch.from_numpy(y) - expected).norm() / expected.norm()
        for y in session.run(None, {"x": x.numpy()})
    )
    assert as_head < 2e-3 and as_layer > 0.05
