"""TimePro, with the scan as a recorded loop and the time tune by `grid_sample`."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.plain.layers import dropout, embed_patches, feed_forward, layer_norm, normalize
from pipeline.models.timepro.tune import TimeTune


def scan(decay: Tensor, drive: Tensor, reverse: bool) -> Tensor:
    """The recurrence along the second axis."""
    steps = list(zip(decay.unbind(1), drive.unbind(1), strict=True))
    state, states = torch.zeros_like(drive[:, 0]), []
    for factor, added in reversed(steps) if reverse else steps:
        state = factor * state + added
        states.append(state)
    return torch.stack(states[::-1] if reverse else states, 1)


def time_tune(module: Any, states: Tensor) -> Tensor:
    """(B, C, P, D) -> the same shape."""
    batch, variables, patches, width = states.shape
    values = module.value(states).permute(0, 3, 1, 2).reshape(batch * module.groups, -1, variables, patches)
    points = module.points(states).unflatten(-1, (3, 9, module.groups)).movedim(-1, 1).flatten(0, 1)
    down, across, weights = points.unbind(-2)
    rows = torch.arange(variables, device=states.device)[:, None, None] + 0.5 * (module.neighbours[0] + down)
    columns = torch.arange(patches, device=states.device)[:, None] + 0.5 * (module.neighbours[1] + across)
    grid = torch.stack([(2 * columns + 1) / patches - 1, (2 * rows + 1) / variables - 1], -1).flatten(1, 2)
    samples = functional.grid_sample(values, grid, align_corners=False)
    summed = (samples * weights.flatten(1, 2)[:, None]).sum(-1)
    return module.output(summed.view(batch, width, variables, patches).permute(0, 2, 3, 1))


def convolve(module: Any, x: Tensor) -> Tensor:
    """(N, S, channels) -> the same shape."""
    taps, channels = module.filters.shape
    full = functional.conv1d(x.mT, module.filters.T[:, None], module.bias, padding=taps - 1, groups=channels)
    return functional.silu(full[..., taps - 1 :] if module.reverse else full[..., : x.shape[1]]).mT


def hyper_scan(module: Any, tokens: Tensor) -> Tensor:
    """(N, S, inputs) -> (N, S, P, D)."""
    x = module.input(tokens)
    if module.convolve is not None:
        x = convolve(module.convolve, x)
    low_rank, write, read = module.select(x).split([module.rank, 1, 1], -1)
    delta = functional.softplus(module.delta(low_rank))
    states = scan(torch.exp(delta * -module.log_rate.exp()), delta * write * x, module.reverse)
    grid = states.unflatten(-1, (module.patches, -1))
    tuned = time_tune(module.tune, grid) if isinstance(module.tune, TimeTune) else module.tune(grid)
    output = tuned.flatten(2) * read + module.skip * x
    if isinstance(module.norm, nn.LayerNorm):
        output = layer_norm(module.norm, output)
    return (output * functional.silu(module.gate(tokens))).view(grid.shape)


def hyper_mamba(module: Any, tokens: Tensor) -> Tensor:
    update = hyper_scan(module.onward, tokens.flatten(2))
    if module.back is not None:
        back = hyper_scan(module.back, tokens.flatten(2))
        update = torch.cat([update, back], -1) if module.split else update + back
    return tokens + (update if module.project is None else module.project(update.flatten(2)).view_as(tokens))


def forecast(network: Any, past: Tensor, calendar: Tensor) -> tuple[Tensor, None]:
    normal, restore = normalize(network.normalize, past)
    tokens = dropout(network.dropout, embed_patches(network.embed, normal.mT))
    for block in network.blocks:
        if block.over_variables is not None:
            tokens = hyper_mamba(block.over_variables, tokens)
        if block.over_time is not None:
            tokens = hyper_mamba(block.over_time, tokens.flatten(0, 1)[:, :, None]).view_as(tokens)
        update = feed_forward(block.feed_forward, layer_norm(block.norm, tokens.flatten(2)))
        tokens = tokens + update.view_as(tokens)
    return restore(network.head(layer_norm(network.norm, tokens.flatten(2))).mT), None
