"""A recording of the tensor operations that some code runs, to run them again without that code."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
_COPIES = {aten.clone.default, aten._to_copy.default}
# These compute nothing, so what they gave while recording stays right.
_IDLE = {aten._unsafe_view, aten.empty, aten.empty_like, aten.new_empty, aten.promote_types}


class Departed(Exception):
    """The code read a number or a size out of a tensor, and it is not the one that was recorded."""


class Tape(TorchDispatchMode):
    """Records while it is entered. `play` repeats each operation from and into the very same memory.

    It keeps every intermediate tensor alive, and so gives up, leaving `complete` false, past `most_bytes`.
    """

    def __init__(self, most_bytes: int) -> None:
        super().__init__()
        self.calls: list[Callable[[], object]] = []
        self.bytes, self.most_bytes = 0, most_bytes

    @property
    def complete(self) -> bool:
        return self.bytes <= self.most_bytes

    def play(self) -> None:
        with torch.inference_mode():
            for call in self.calls:
                call()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **(kwargs or {}))
        if self.complete and not (operation.is_view or torch.Tag.inplace_view in operation.tags):
            self._note(operation, _pinned(args), _pinned(kwargs or {}), _pinned(result))
        return result

    def _note(self, operation: Any, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None:
        # `_op` is the compiled function that an operation's Python `__call__` only forwards to.
        if operation._schema.is_mutable:
            self.calls.append(partial(operation._op, *args, **kwargs))
            return
        results = result if isinstance(result, list) else [result]
        if operation is not aten._unsafe_view.default:
            self.bytes += sum(one.nbytes for one in results if isinstance(one, Tensor))
        if not self.complete:
            self.calls.clear()
        elif operation in _COPIES:
            self.calls.append(partial(result.copy_, args[0]))
        elif operation.overloadpacket not in _IDLE:
            writer, names = _writer(operation)
            # A reduction to one number may use its output as scratch space, and resize it.
            if writer and all(isinstance(one, Tensor) and one.dim() for one in results):
                self.calls.append(partial(writer, *args, **kwargs, **dict(zip(names, results, strict=True))))
            else:
                self.calls.append(partial(_repeat, partial(operation, *args, **kwargs), results))


def _pinned(value: Any) -> Any:
    """With each tensor as another view of its memory, free of autograd and of later changes to its shape."""
    if isinstance(value, tuple | list):
        return [_pinned(one) for one in value]
    if isinstance(value, dict):
        return {key: _pinned(one) for key, one in value.items()}
    return value.detach() if isinstance(value, Tensor) else value


@cache
def _writer(operation: Any) -> tuple[Any, list[str]]:
    """The function that writes into given tensors, if the results' sizes are fixed, and their names."""
    wanted = [(argument.name, argument.type) for argument in operation._schema.arguments]
    if torch.Tag.dynamic_output_shape not in operation.tags:
        for name in operation.overloadpacket.overloads():
            overload = getattr(operation.overloadpacket, name)
            arguments = overload._schema.arguments
            outputs = [argument.name for argument in arguments if argument.is_out]
            if outputs and [(one.name, one.type) for one in arguments if not one.is_out] == wanted:
                return overload._op, outputs
    return None, []


def _repeat(call: Callable[[], Any], recorded: list[Any]) -> None:
    result = call()
    for old, new in zip(recorded, result if isinstance(result, tuple | list) else [result], strict=True):
        if isinstance(old, Tensor) and old.shape == new.shape:
            old.copy_(new)
        elif isinstance(old, Tensor) or old != new:
            raise Departed
