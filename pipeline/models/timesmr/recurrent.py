"""A bidirectional RNN over groups of unequal size, with no padding."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from pipeline.models.layers.execution import narrow, traced

Cell = Literal["gru", "lstm", "rnn"]
State = tuple[Tensor, ...]


def _gru(given: Tensor, recalled: Tensor, state: State) -> State:
    (hidden,) = state
    sizes = [2 * hidden.shape[-1], hidden.shape[-1]]
    given_gates, given_new = given.split(sizes, -1)
    recalled_gates, recalled_new = recalled.split(sizes, -1)
    reset, update = (given_gates + recalled_gates).sigmoid_().chunk(2, -1)
    new = (given_new + reset * recalled_new).tanh_()
    return (torch.lerp(new, hidden, update),)


def _lstm(given: Tensor, recalled: Tensor, state: State) -> State:
    _, memory = state
    admit, forget, new, emit = (given + recalled).chunk(4, -1)
    memory = forget.sigmoid() * memory + admit.sigmoid() * new.tanh()
    return emit.sigmoid() * memory.tanh(), memory


def _rnn(given: Tensor, recalled: Tensor, state: State) -> State:
    return ((given + recalled).tanh_(),)


_CELLS: dict[Cell, tuple[Callable[[Tensor, Tensor, State], State], int, int]] = {
    # The step, its gates and the tensors in its state.
    "gru": (_gru, 3, 1),
    "lstm": (_lstm, 4, 2),
    "rnn": (_rnn, 1, 1),
}
_KERNELS: dict[Cell, Any] = {"gru": torch.gru, "lstm": torch.lstm, "rnn": torch.rnn_tanh}


class _Padded(nn.Module):
    """The groups as the columns of one padded batch, for a kernel that runs both ways over whole columns.

    Padding must come after a group's members. So a short group has two columns, and each direction reads one.
    """

    members: Tensor
    places: Tensor
    ends: Tensor

    def __init__(self, groups: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.steps = max(map(len, groups))
        count = len(groups) + sum(len(group) < self.steps for group in groups)
        columns: list[list[int]] = []
        places = torch.empty(2, sum(map(len, groups)), dtype=torch.int64)
        for group in groups:
            padding = [0] * (self.steps - len(group))
            steps = torch.arange(len(group))
            columns.append([*group, *padding])
            places[0, list(group)] = 2 * (steps * count + len(columns) - 1)
            if padding:
                columns.append([*padding, *group])
            places[1, list(group)] = 2 * ((steps + len(padding)) * count + len(columns) - 1) + 1
        ends = [places[0, [group[-1] for group in groups]], places[1, [group[0] for group in groups]]]
        self.register_buffer("members", torch.tensor(columns).T.flatten(), persistent=False)
        self.register_buffer("places", places.flatten(), persistent=False)
        self.register_buffer("ends", torch.cat(ends), persistent=False)


def _summed(states: Tensor, places: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """Of both directions: the states at the members' places, and at the groups' ends."""
    members, lasts = (states.index_select(0, index).chunk(2) for index in (places, ends))
    return torch.add(*members), torch.add(*lasts)


class BiRNN(nn.Module):
    """Runs along each group's members both ways, and sums the two directions.

    All groups and both directions advance in one batched product. Groups are ordered longest first, so
    those still running at any step are a prefix. Weights are laid out like `nn.GRU`'s, a direction a row.
    On CUDA, cuDNN runs the whole recurrence in one call.
    """

    order: Tensor
    places: Tensor
    ends: Tensor

    def __init__(self, width: int, groups: Sequence[Sequence[int]], cell: Cell) -> None:
        super().__init__()
        self.cell = cell
        self.step, gates, self.states = _CELLS[cell]
        longest_first = sorted(groups, key=len, reverse=True)
        steps = range(len(longest_first[0]))
        self.running = [sum(len(group) > step for group in groups) for step in steps]

        def weights(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(2, *shape).uniform_(-(width**-0.5), width**-0.5))

        self.input_weight = weights(gates * width, width)
        self.input_bias = weights(1, gates * width)
        self.state_weight = weights(gates * width, width) if len(steps) > 1 else None
        self.state_bias = weights(1, gates * width)

        onward = [group[step] for step in steps for group in longest_first[: self.running[step]]]
        back = [group[-1 - step] for step in steps for group in longest_first[: self.running[step]]]
        places = torch.tensor([onward, back]).argsort() + torch.tensor([[0], [len(onward)]])
        ends = [places[0, [group[-1] for group in groups]], places[1, [group[0] for group in groups]]]
        self.register_buffer("order", torch.tensor(onward + back), persistent=False)
        self.register_buffer("places", places.flatten(), persistent=False)
        self.register_buffer("ends", torch.cat(ends), persistent=False)
        self.padded = _Padded(groups)

    def forward(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """(C, B, D) -> every member's output (C, B, D) and every group's last state (G, B, D)."""
        if tokens.is_cuda and torch.backends.cudnn.is_available() and not traced():
            return self.in_one_call(tokens)
        _, batch, width = tokens.shape
        packed = narrow(tokens).index_select(0, self.order).view(2, -1, width)
        inputs = torch.baddbmm(self.input_bias, packed, self.input_weight.mT)
        bias = narrow(self.state_bias)
        first, *later = inputs.split([groups * batch for groups in self.running], 1)

        # The state starts at zero, so the first step needs no product.
        state = self.step(first, bias, (first.new_zeros(1, 1, width),) * self.states)
        outputs = [state[0]]
        if self.state_weight is not None:
            weight = narrow(self.state_weight).mT
            for given in later:
                if given.shape[1] < state[0].shape[1]:
                    state = tuple(part[:, : given.shape[1]] for part in state)
                state = self.step(given, torch.baddbmm(bias, state[0], weight), state)
                outputs.append(state[0])

        return _summed(torch.cat(outputs, 1).view(-1, batch, width), self.places, self.ends)

    def in_one_call(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """As `forward`, by the kernel behind `nn.GRU`."""
        _, batch, width = tokens.shape
        padded = self.padded
        columns = narrow(tokens).index_select(0, padded.members).view(padded.steps, -1, width)
        zeros = columns.new_zeros(2, *columns.shape[1:])
        start = (zeros, zeros) if self.cell == "lstm" else zeros
        with torch.autocast(tokens.device.type, enabled=False):
            outputs, *_ = _KERNELS[self.cell](
                columns,
                start,
                self._flat_weights(columns.dtype),
                has_biases=True,
                num_layers=1,
                dropout=0.0,
                train=torch.is_grad_enabled(),
                bidirectional=True,
                batch_first=False,
            )
        states = outputs.view(-1, batch, 2, width).transpose(1, 2).reshape(-1, batch, width)
        return _summed(states, padded.places, padded.ends)

    def _flat_weights(self, dtype: torch.dtype) -> list[Tensor]:
        """In the order of `nn.GRU.parameters`, and in one block laid out as cuDNN's, which spares it a copy."""
        state_weight = torch.zeros_like(self.input_weight) if self.state_weight is None else self.state_weight
        matrices = torch.stack([self.input_weight, state_weight], 1)
        biases = torch.stack([self.input_bias, self.state_bias], 1)
        block = torch.cat([matrices.flatten(), biases.flatten()]).to(dtype)
        parts = block.split([matrices.numel() // 4] * 4 + [biases.numel() // 4] * 4)
        weights = [part.view(self.input_weight.shape[1:]) for part in parts[:4]]
        return [*weights[:2], *parts[4:6], *weights[2:], *parts[6:]]
