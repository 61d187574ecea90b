"""Each network as its equations read, in stock torch operations.

A formulation is a function of the network, whose weights it uses. The speed benchmark times the networks
against these, and the tests require the same values and gradients from both.
"""

from collections.abc import Callable

from torch import Tensor

from benchmarks.plain import context_mlp, mr_transformer, rivals, timemixer, timepro, timesmr, unimixer

PLAIN: dict[str, Callable[..., tuple[Tensor, Tensor | None]]] = {
    "timesmr_patch": timesmr.forecast,
    "timesmr_down": timesmr.forecast,
    "timemixer": timemixer.forecast,
    "timepro": timepro.forecast,
    "unimixer": unimixer.forecast,
    "mr_transformer": mr_transformer.forecast,
    "dlinear": rivals.dlinear,
    "patchtst": rivals.patchtst,
    "itransformer": rivals.itransformer,
    "context_mlp": context_mlp.forecast,
}
"""By architecture: (network, past, calendar) -> what `network.forward_with_loss` gives."""
