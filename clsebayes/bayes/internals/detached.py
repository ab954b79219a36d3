"""A value with no gradient, in a form that lasts through the rewrites before a gradient."""

from typing import Any

from pytensor.scalar.basic import UnaryScalarOp
from pytensor.tensor.elemwise import Elemwise


class _Detached(UnaryScalarOp):
    """The identity. PyTensor's `disconnected_grad` is dropped when a graph is made canonical."""

    nfunc_spec = ("positive", 1, 1)

    def output_types(self, types: Any) -> Any:
        return list(types)

    def impl(self, value: Any) -> Any:
        return value

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False]]

    def c_code(self, node: Any, name: str, inputs: Any, outputs: Any, sub: Any) -> str:
        return f"{outputs[0]} = {inputs[0]};"


detached = Elemwise(_Detached())
