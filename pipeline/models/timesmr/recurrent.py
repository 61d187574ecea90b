"""A bidirectional RNN over groups of unequal size, with no padding."""

from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from pipeline.models.layers.execution import narrow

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


class BiRNN(nn.Module):
    """Runs along each group's members both ways, and sums the two directions.

    All groups and both directions advance in one batched product. Groups are ordered longest first, so
    those still running at any step are a prefix. Weights are laid out like `nn.GRU`'s, a direction a row.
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

    def forward(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """(C, B, D) -> every member's output (C, B, D) and every group's last state (G, B, D)."""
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

        states = torch.cat(outputs, 1).view(-1, batch, width)
        members, lasts = (states.index_select(0, index).chunk(2) for index in (self.places, self.ends))
        return torch.add(*members), torch.add(*lasts)
