"""Fused AdamW without the bookkeeping of each step."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


class AdamW(torch.optim.AdamW):
    """torch's fused AdamW on one group of weights, with the same updates and the same saved state.

    On a CPU the stock step checks, sorts and counts for each weight anew, which for a small network takes
    longer than the kernel. This one lists the moments once and holds all the counts in one tensor. It runs
    no step hooks.
    """

    def __init__(self, weights: Iterable[Tensor], lr: float = 1e-3, weight_decay: float = 0.0) -> None:
        super().__init__(weights, lr, weight_decay=weight_decay, fused=True)
        self.weights: list[Tensor] = self.param_groups[0]["params"]
        self.counts: Tensor | None = None

    def step(self, closure: Any = None) -> Any:
        gradients = [weight.grad for weight in self.weights if weight.grad is not None]
        # A gradient scaler sets `found_inf` for the step that it makes.
        usual = closure is None and len(gradients) == len(self.weights) and not hasattr(self, "found_inf")
        if not (usual and self.weights[0].is_cpu and len(self.state) == len(self.weights)):
            return super().step(closure)
        if self.counts is None:
            self.counts = self._list_state()
        self.counts.add_(1)
        group = self.param_groups[0]
        with torch.no_grad():
            torch._fused_adamw_(
                self.weights,
                gradients,
                self.means,
                self.squares,
                [],
                self.steps,
                lr=group["lr"],
                beta1=group["betas"][0],
                beta2=group["betas"][1],
                weight_decay=group["weight_decay"],
                eps=group["eps"],
                amsgrad=False,
                maximize=False,
            )
        return None

    # Keeps torch from wrapping `step` in its hooks and its profiler's label.
    step.hooked = True  # type: ignore[attr-defined]

    def zero_grad(self, set_to_none: bool = True) -> None:
        if not set_to_none:
            return super().zero_grad(set_to_none)
        for weight in self.weights:
            weight.grad = None
        return None

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.counts = None

    def _list_state(self) -> Tensor:
        """List the moments, and give one tensor of which each weight's count of steps is then a view."""
        states = [self.state[weight] for weight in self.weights]
        counts = torch.stack([state["step"] for state in states])
        for state, count in zip(states, counts, strict=True):
            state["step"] = count
        self.means, self.squares, self.steps = (
            [state[key] for state in states] for key in ("exp_avg", "exp_avg_sq", "step")
        )
        return counts
