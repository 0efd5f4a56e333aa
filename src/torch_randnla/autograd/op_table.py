"""What is known of each kind of autograd node.

A kind is a node's class name without "Backward" and its overload number. A kind that is not listed,
or whose node lacks a field that its record names, is taken to be nonlinear, and only its own
backward pass can show that it keeps the examples of a batch apart. That is slow and never wrong.
"""

from typing import Any, NamedTuple


class Record(NamedTuple):
    """One kind of node.

    Attributes:
        axes: How the axes of its output follow those of its inputs. See the sets below.
        fields: The saved fields that may be read. Where overloads differ, there is a set for each.
        linear: Whether it is linear or piecewise linear in all its inputs together.
        factors: For a product, the slots and saved names of the two inputs that it multiplies. It
            is linear in each while the other is held, and plainly linear in any third input.
        trailing: For "spatial" axes, the number of last axes on which it acts.
    """

    axes: str = "mixed"
    fields: tuple[frozenset[str], ...] = (frozenset(),)
    linear: bool = False
    factors: tuple[tuple[int, str], ...] = ()
    trailing: int = 0


RECORDS: dict[str, Record] = {}
UNKNOWN = Record()
#: Autograd's codes for the ``reduction`` of a loss function.
MEAN, SUM = 1, 2


def _add(axes: str, kinds: str, fields: str = "", **facts: Any) -> None:
    """Enter some kinds. In ``fields``, a bar separates the overloads."""
    overloads = tuple(frozenset(part.split()) for part in fields.split("|"))
    RECORDS.update(dict.fromkeys(kinds.split(), Record(axes, overloads, **facts)))


def _linear(axes: str, kinds: str, fields: str = "", trailing: int = 0) -> None:
    _add(axes, kinds, fields, linear=True, trailing=trailing)


def _product(axes: str, kind: str, first: int, names: str, fields: str = "") -> None:
    _add(axes, kind, fields or names, factors=tuple(enumerate(names.split(), first)))


_linear("reshape", "View UnsafeView ReshapeAlias Squeeze Unsqueeze Alias Clone ToCopy")
_linear("transpose", "T")
_linear("transpose", "Transpose", "dim0 dim1")
_linear("transpose", "Permute", "dims")

_linear("elementwise", "Add Sub", "alpha|")
_linear("elementwise", "Rsub Neg Expand Where MaskedFill NativeDropout LeakyRelu Threshold")
_linear("elementwise", "Hardtanh Clamp ClampMin ClampMax Maximum Minimum Hardshrink Softshrink")
_linear("elementwise", "Relu", "result")
_linear("elementwise", "Abs", "self")
_add("elementwise", "Exp Expm1 Sqrt Rsqrt Reciprocal Tanh Sigmoid", "result")
_add("elementwise", "Log Log1P Sin Cos Sinh Cosh Atan Erf LogSigmoid Softplus Silu Mish", "self")
_add("elementwise", "Hardswish PreluKernel Xlogy Logaddexp", "self")
_add("elementwise", "Elu Celu", "self|")
_add("elementwise", "Lerp")
_add("elementwise", "Gelu", "self approximate")
_add("elementwise", "Pow", "self exponent")
_add("elementwise", "Div", "self other|other|self other rounding_mode|other rounding_mode")
_product("elementwise", "Mul", 0, "self other", "self other|other")
_product("elementwise", "Addcmul", 1, "tensor1 tensor2")
_add("loss", "MseLoss SmoothL1Loss HuberLoss SoftMarginLoss", "self target reduction")
_add("loss", "BinaryCrossEntropy BinaryCrossEntropyWithLogits", "self target reduction weight")

_linear("along", "Split SplitWithSizes UnsafeSplit UnsafeSplitWithSizes Unbind", "dim")
_linear("along", "Slice", "dim start end step")
_linear("along", "Select IndexSelect Gather", "dim index")
_linear("along", "Cumsum Cat Stack Amax Amin Topk Sort", "dim")
_linear("along", "Flip", "dims")
_linear("along", "Roll", "dims shifts")
_linear("along", "Sum", "|dim")
_linear("along", "Mean", "self_sym_numel|self_sym_numel dim")
_linear("along", "Max Min", "dim|")
_add("along", "Softmax SafeSoftmax LogSoftmax", "dim result")
_add("along", "Logsumexp", "dim keepdim self")
_add("along", "LinalgVectorNorm", "dim ord self")
_add("along", "Var Std VarMean StdMean Glu", "dim")

for _n in (1, 2, 3):
    for _kind in (
        "AvgPool{}D AdaptiveAvgPool{}D AdaptiveMaxPool{}D ReflectionPad{}D ReplicationPad{}D",
        "UpsampleNearest{}D UpsampleNearestExact{}D UpsampleLinear{}D UpsampleBilinear{}D",
        "UpsampleBicubic{}D UpsampleTrilinear{}D",
    ):
        _linear("spatial", _kind.replace("{}", str(_n)), trailing=_n)
    _linear("spatial", f"MaxPool{_n}DWithIndices", "result1", _n)
_linear("spatial", "PixelShuffle PixelUnshuffle", trailing=3)
_linear("spatial", "Tril Triu", trailing=2)

_product("matmul", "Mm", 0, "self mat2")
_product("matmul", "Bmm", 0, "self mat2")
_product("matmul", "Addmm", 1, "mat1 mat2", "mat1 mat2 alpha beta")
_product("matmul", "Baddbmm", 1, "batch1 batch2", "batch1 batch2 alpha beta")
_product("mixed", "SparseAddmm", 1, "mat1 mat2", "mat1 mat2 alpha beta")
_product("mixed", "Addmv", 1, "mat vec", "mat vec alpha beta")
_product("first", "Mv", 0, "self vec")
_product("mixed", "Dot", 0, "self tensor")

CONVOLUTION_SETTINGS = "stride padding dilation transposed output_padding groups"
_product("first", "Convolution", 0, "input weight", "input weight " + CONVOLUTION_SETTINGS)
_linear("first", "NllLoss NllLoss2D", "reduction total_weight")
_NORM = "input weight result1 result2"
_add("first", "NativeGroupNorm", _NORM)
_add("layer_norm", "NativeLayerNorm", f"{_NORM} normalized_shape")
_add("batch_norm", "NativeBatchNorm", f"{_NORM} training running_mean running_var eps")
_add(
    "batch_norm",
    "CudnnBatchNorm MiopenBatchNorm",
    f"{_NORM} training running_mean running_var epsilon",
)
_linear("pad", "ConstantPadNd", "pad")
_linear("index", "Index", "indices")
_linear("mixed", "Embedding", "indices padding_idx sparse scale_grad_by_freq")
_linear("mixed", "Repeat Diagonal Trace Im2Col Col2Im Unfold AsStrided MaskedSelect")
_linear("mixed", "MaskedScatter IndexFill PackPaddedSequence")
_linear("mixed", "IndexPut", "indices accumulate")
_linear("mixed", "IndexAdd", "dim index alpha")
_linear("mixed", "IndexCopy Scatter ScatterAdd", "dim index")
_add("mixed", "ScatterReduce", "dim index")


def _with_axes(axes: str) -> frozenset[str]:
    return frozenset(kind for kind, record in RECORDS.items() if record.axes == axes)


#: The entries stay in the same row-major order.
RESHAPES, TRANSPOSES = _with_axes("reshape"), _with_axes("transpose")
#: Entry k of the output depends on entry k of the inputs alone, after broadcasting.
ELEMENTWISE = _with_axes("elementwise")
#: Elementwise, and then reduced as their ``reduction`` says.
LOSSES = _with_axes("loss")
#: These act along their saved ``dim``, and treat the other axes as batch axes.
ALONG = _with_axes("along")
MATMULS, BATCH_NORMS = _with_axes("matmul"), _with_axes("batch_norm")
NORMS = BATCH_NORMS | {"NativeLayerNorm", "NativeGroupNorm"}
#: The products of matrices and vectors, dense or sparse.
PRODUCTS = MATMULS | {"SparseAddmm", "Addmv", "Mv"}
#: Their outputs hold entries of their input, none of them twice.
SELECTIONS = frozenset(
    kind for kind in ALONG if "Split" in kind or kind in ("Slice", "Select", "Unbind")
)
#: Each entry of their output is a copy of one entry of an input, or a constant.
COPIES = (
    SELECTIONS
    | TRANSPOSES
    | {"Index", "IndexSelect", "Gather", "Embedding", "Cat", "Stack", "Repeat", "Flip", "Roll"}
    | {"ConstantPadNd", "Unfold", "Tril", "Triu", "Diagonal"}
)
