"""MR-Transformer, with the DTW tables filled one time step after another and a stock grouped convolution."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.plain.layers import add_norm, attend, dropout, feed_forward, normalize
from pipeline.models.mr_transformer.alignment import AdaptiveSegments

UNREACHABLE = 1e6


def cosine_cost(module: Any, tokens: Tensor) -> Tensor:
    """(B, T, D) -> (B, T, N)."""
    return (
        1 - functional.normalize(tokens.detach(), dim=-1) @ functional.normalize(module.prototypes, dim=-1).T
    )


def dtw_table(cost: Tensor, minimum: Callable[[Tensor, Tensor], Tensor]) -> list[Tensor]:
    """For each step of (B, T, N), the cost (B, N) of reaching each segment by then."""
    first, *later = cost.unbind(1)
    table = [functional.pad(first[:, :1], (0, cost.shape[2] - 1), value=UNREACHABLE)]
    for step in later:
        table.append(step + minimum(table[-1], functional.pad(table[-1], (1, -1), value=UNREACHABLE)))
    return table


@torch.no_grad()
def split(module: Any, tokens: Tensor) -> Tensor:
    """(B, T, D) -> the segment of each step."""
    if not isinstance(module, AdaptiveSegments):
        return module(tokens)
    table = torch.stack(dtw_table(cosine_cost(module, tokens), torch.minimum))
    moves = (functional.pad(table, (1, -1), value=torch.inf) < table).long()
    path = [torch.full((len(tokens), 1), table.shape[2] - 1, device=tokens.device)]
    for moved in reversed(moves[:-1].unbind()):
        path.append(path[-1] - moved.gather(1, path[-1]))
    return torch.cat(path[::-1], 1)


def prototype_loss(module: Any, tokens: Tensor) -> Tensor:
    table = dtw_table(cosine_cost(module, tokens) / module.gamma, lambda a, b: -torch.logaddexp(-a, -b))
    return module.gamma * table[-1][:, -1].mean()


def long_short(
    module: Any, tokens: Tensor, source: Tensor, segments: Tensor, source_segments: Tensor
) -> Tensor:
    query, (key, value) = module.query(tokens), module.key_value(source).chunk(2, -1)
    parts = [attend(query, key, value, module.heads)] if module.long_term else []
    if module.short_term:
        same = segments[:, None, :, None] == source_segments[:, None, None]
        parts.append(attend(query, key, value, module.heads, same))
    return module.output(torch.cat(parts, -1))


def layer(module: Any, tokens: Tensor, splitter: Any, *encoded: Tensor) -> Tensor:
    for index, (attention, after) in enumerate(zip(module.attentions, module.after_attentions, strict=True)):
        segments = split(splitter, tokens)
        source, source_segments = encoded if index else (tokens, segments)
        tokens = add_norm(after, tokens, long_short(attention, tokens, source, segments, source_segments))
    return add_norm(module.after_feed_forward, tokens, feed_forward(module.feed_forward, tokens))


def embed(module: Any, values: Tensor, calendar: Tensor) -> Tensor:
    values = functional.pad(values, (0, 0, 0, len(module.positions) - values.shape[1]))
    filters = module.values.weight.unflatten(0, (3, -1)).permute(1, 2, 0)
    tokens = functional.conv1d(values.mT, filters, padding=1).mT + module.positions
    return dropout(module.dropout, tokens if module.calendar is None else tokens + module.calendar(calendar))


def temporal_convolution(module: Any, series: Tensor) -> Tensor:
    variables, _, kernel = module.filters.shape
    padded = functional.pad(series, (kernel // 2, (kernel - 1) // 2))
    filters = module.filters.view(-1, 1, kernel)
    responses = functional.conv1d(padded, filters, module.bias.flatten(), groups=variables)
    peaks = responses.max(-1).values.unflatten(1, (variables, -1))
    if module.project is None:
        return peaks
    query, key, value = module.project(peaks).chunk(3, -1)
    return attend(query, key, value, heads=1)


def forecast(network: Any, past: Tensor, calendar: Tensor) -> tuple[Tensor, Tensor | None]:
    normal, restore = normalize(network.normalize, past)
    values = functional.pad(normal, (0, 0, network.padding, 0)).reshape(len(past), network.past, -1)
    calendar, start = calendar[:, network.token_times], network.past - network.overlap
    encoded = embed(network.embed_past, values, calendar[:, : network.past])
    for module in network.encoder:
        encoded = layer(module, encoded, network.split_past)
    segments = split(network.split_past, encoded)
    decoded = embed(network.embed_future, values[:, start:], calendar[:, start:])
    for module in network.decoder:
        decoded = layer(module, decoded, network.split_future, encoded, segments)

    steps = network.consistent(decoded[:, network.overlap :]).view(len(past), -1, past.shape[2])
    parts = [steps[:, : network.shape.horizon]]
    if network.specific is not None:
        parts.append(network.specific[1](temporal_convolution(network.specific[0], normal.mT)).mT)
    future = network.fuse(torch.cat(parts, -1))
    if network.shortcut is not None:
        future = future + network.shortcut(normal.mT).mT
    if not (network.training and isinstance(network.split_past, AdaptiveSegments)):
        return restore(future), None
    loss = prototype_loss(network.split_past, encoded) + prototype_loss(network.split_future, decoded)
    return restore(future), loss / (encoded.shape[1] + decoded.shape[1])
