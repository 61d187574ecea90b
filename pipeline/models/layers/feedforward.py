"""The two-layer perceptron."""

from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.dropout import Dropout


class FeedForward(nn.Module):
    """Linear, GELU, dropout, linear, along the last axis."""

    def __init__(self, inputs: int, hidden: int, outputs: int, dropout: float = 0.0) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, hidden)
        self.dropout = Dropout(dropout)
        self.second = nn.Linear(hidden, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.dropout(functional.gelu(self.first(x))))
