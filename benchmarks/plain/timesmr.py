"""TimesMR, with pooling kernels and torch's own recurrent kernels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

from benchmarks.plain.layers import (
    attend,
    dropout,
    feed_forward,
    layer_norm,
    moving_average,
    normalize,
    with_calendar,
)
from pipeline.models import MultiDownsamplingMLP, MultiPatchMLP
from pipeline.models.timesmr.alternatives import GroupAttention
from pipeline.models.timesmr.multiscale import BothMLPs
from pipeline.models.timesmr.recurrent import BiRNN


def block(module: Any, x: Tensor) -> Tensor:
    x = x * (x.square().mean((-2, -1), keepdim=True) + 1e-5).rsqrt() * module.scale
    return dropout(module.dropout, module.second(dropout(module.dropout, module.first(x).relu())))


def patch_scale(module: Any, series: Tensor) -> Tensor:
    padded = functional.pad(series, (module.padding, 0), mode="replicate") if module.padding else series
    published, mixed = module.output is not None, []
    parts = moving_average(padded, module.size + 1 if published else module.size)
    for mixing, part in zip((module.season, module.trend), parts, strict=True):
        patches = part.unflatten(-1, (-1, module.size))
        for mlp in (mixing.intra, mixing.inter):
            patches = (patches + block(mlp, patches) if published else block(mlp, patches)).mT
        mixed.append(patches)
    total = (mixed[0] + mixed[1]).flatten(-2)
    return module.output(total) if published else total[..., -series.shape[-1] :]


def multiscale(module: Any, series: Tensor) -> Tensor:
    output = series
    if isinstance(module, BothMLPs):
        for half in (module.patch, module.down):
            output = output + (multiscale(half, series) - series)
    if isinstance(module, MultiPatchMLP):
        for scale in module.scales:
            output = output + (patch_scale if hasattr(scale, "size") else block)(scale, series)
    if isinstance(module, MultiDownsamplingMLP):
        for size, scale in zip(module.sizes, module.scales, strict=True):
            recent = series[..., series.shape[-1] % size :]
            pooled = functional.avg_pool1d(recent, size)
            if module.adds_maximum:
                pooled = pooled + functional.max_pool1d(recent, size)
            output = output + block(scale, pooled)
    return output


def stock_weights(module: Any) -> list[Tensor]:
    """A `BiRNN`'s weights in the order of `nn.GRU.parameters`."""
    state_weight = (
        torch.zeros_like(module.input_weight) if module.state_weight is None else module.state_weight
    )
    stacked = module.input_weight, state_weight, module.input_bias.squeeze(1), module.state_bias.squeeze(1)
    return [weight for direction in zip(*(s.unbind() for s in stacked), strict=True) for weight in direction]


def birnn(module: Any, sequences: Tensor, lengths: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Padded (N, T, D) -> outputs (N, T, D) and last states (N, D), by the kernel behind `nn.GRU`."""
    packed = pack_padded_sequence(sequences, torch.tensor(lengths), batch_first=True, enforce_sorted=False)
    zeros = sequences.new_zeros(2, len(sequences), sequences.shape[2])
    kernel: Any = {"gru": torch.gru, "lstm": torch.lstm, "rnn": torch.rnn_tanh}[module.cell]
    start = (zeros, zeros) if module.cell == "lstm" else zeros
    outputs, last, *_ = kernel(*packed[:2], start, stock_weights(module), True, 1, 0.0, module.training, True)
    onward, back = outputs.chunk(2, -1)
    padded, _ = pad_packed_sequence(PackedSequence(onward + back, *packed[1:]), batch_first=True)
    return padded, last.sum(0)[packed.unsorted_indices]


def mix(module: Any, sequences: Tensor, lengths: Sequence[int]) -> tuple[Tensor, Tensor]:
    """As `birnn`, for it or for what stands in its place."""
    if isinstance(module, BiRNN):
        return birnn(module, sequences, lengths)
    outputs = []
    for sequence, length in zip(sequences, lengths, strict=True):
        members, padding = sequence[:length], (0, 0, 0, len(sequence) - length)
        if isinstance(module, GroupAttention):
            output = attend(*module.project(members[None]).chunk(3, -1), heads=1)[0]
        else:
            output = feed_forward(module.across, functional.pad(members, padding).T).T[:length]
        outputs.append(functional.pad(output, padding))
    return torch.stack(outputs), torch.stack(outputs).sum(1) / sequences.new_tensor(lengths)[:, None]


def grouped_rnn(module: Any, tokens: Tensor) -> Tensor:
    if isinstance(module, nn.Identity):
        return tokens
    batch, groups = len(tokens), module.groups
    longest = max(map(len, groups))
    members = torch.tensor([group + [0] * (longest - len(group)) for group in groups], device=tokens.device)
    grouped = layer_norm(module.norm, tokens).index_select(1, members.flatten())
    lengths = [len(group) for group in groups] * batch
    within, last = mix(module.intra, grouped.view(len(lengths), longest, -1), lengths)
    mixed = dropout(module.dropout, functional.silu(within)).unflatten(0, (batch, -1))
    if module.inter is not None:
        between, _ = mix(module.inter, last.view(batch, len(groups), -1), [len(groups)] * batch)
        mixed = mixed * dropout(module.dropout, functional.silu(between))[:, :, None]
    mixed = mixed.flatten(1, 2)
    slots = {member: g * longest + i for g, group in enumerate(groups) for i, member in enumerate(group)}
    mixed = mixed.index_select(
        1, torch.tensor([slots[member] for member in sorted(slots)], device=tokens.device)
    )
    return tokens + module.output(mixed * functional.silu(module.gate(tokens)))


def forecast(network: Any, past: Tensor, calendar: Tensor) -> tuple[Tensor, None]:
    normal, restore = normalize(network.normalize, past)
    tokens = network.embed(multiscale(network.multiscale, with_calendar(network, normal.mT, calendar)))
    for layer in network.correlate:
        tokens = grouped_rnn(layer, tokens)
    return restore(network.head(tokens[:, : past.shape[2]]).mT), None
