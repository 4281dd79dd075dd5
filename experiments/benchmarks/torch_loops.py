"""The same algorithm in PyTorch: a loop written by hand, and torchzero's SVRG."""

import collections
import copy
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from benchmarks.workload import ALPHA, CLASSES, DECAY, RATE


class Form(NamedTuple):
    """One way to run a network in PyTorch."""

    channels_last: bool
    compiled: bool

    def __str__(self) -> str:
        name = "compiled" if self.compiled else "uncompiled"
        return f"{name}, channels-last" if self.channels_last else name

    @property
    def layout(self) -> Any:
        return torch.channels_last if self.channels_last else torch.contiguous_format

    def copy(self, net: Any) -> Any:
        return copy.deepcopy(net).to(memory_format=self.layout)

    def ready(self, net: Any) -> Any:
        return torch.compile(net, dynamic=False) if self.compiled else net


def forms(name: str) -> list[Form]:
    layouts = (False, True) if name == "convnext_femto" else (False,)
    return [Form(*choice) for choice in itertools.product(layouts, (False, True))]


def model(name: str) -> Any:
    import timm

    torch.manual_seed(0)
    if name == "convnext_femto":
        return timm.models.ConvNeXt(3, CLASSES, depths=(2, 2, 6, 2), dims=(48, 96, 192, 384))
    if name == "vit_tiny":
        return timm.models.VisionTransformer(num_classes=CLASSES, embed_dim=192, num_heads=3)
    layers: dict[str, Any] = {"flatten": torch.nn.Flatten()}
    for index, widths in enumerate(itertools.pairwise((3072, 733, 175, 41))):
        layers |= {f"hidden{index}": torch.nn.Linear(*widths), f"relu{index}": torch.nn.ReLU()}
    return torch.nn.Sequential(collections.OrderedDict(layers, head=torch.nn.Linear(41, CLASSES)))


def tensors(name: str, batches: list[Any], form: Form) -> list[Any]:
    order = (0, 3, 1, 2) if name == "convnext_femto" else (0, 1, 2, 3)
    images = lambda x: torch.from_numpy(x).permute(order).contiguous(memory_format=form.layout)
    return [(images(x), torch.from_numpy(y)) for x, y in batches]


def loss(net: Any, batch: Any, *, bfloat16: bool = False) -> Any:
    with torch.autocast(batch[0].device.type, torch.bfloat16, bfloat16, cache_enabled=False):
        return torch.nn.functional.cross_entropy(net(batch[0]), batch[1])


def gradient(net: Any, batch: Any) -> Callable[[], None]:
    return lambda: loss(net, batch).backward()


def by_hand(
    net: Any, batches: list[Any], large: list[Any] | None, form: Form, *, bfloat16: bool = False
) -> Callable[[], None]:
    """Takes its snapshot over `large` batches, or else caches. AdamW is fused."""
    cached, pass_batches = large is None, large or batches
    net, snapshot = form.ready(net), None if cached else form.ready(copy.deepcopy(net))
    params = list(net.parameters())
    optimizer = torch.optim.AdamW(
        params, RATE, weight_decay=DECAY, fused=True, capturable=params[0].is_cuda
    )
    value = functools.partial(loss, bfloat16=bfloat16)
    grad = lambda net, batch: torch.autograd.grad(value(net, batch), list(net.parameters()))

    def epoch() -> None:
        if snapshot is not None:
            snapshot.load_state_dict(net.state_dict())
        total, cache = [torch.zeros_like(p) for p in params], []
        for batch in pass_batches:
            grads = grad(net if cached else snapshot, batch)
            torch._foreach_add_(total, grads)
            if cached:
                cache.append(grads)
        for index, batch in enumerate(batches):
            optimizer.zero_grad()
            value(net, batch).backward()
            current = [p.grad for p in params]
            torch._foreach_add_(
                current, cache[index] if cached else grad(snapshot, batch), alpha=-ALPHA
            )
            torch._foreach_add_(current, total, alpha=ALPHA / len(pass_batches))
            optimizer.step()

    return epoch


def with_torchzero(
    net: Any, batches: list[Any], large: list[Any], form: Form
) -> Callable[[], None]:
    import torchzero

    modules, net = torchzero.m, form.ready(net)
    optimizer = torchzero.Optimizer(
        net.parameters(),
        modules.SVRG(len(batches), reset_before_accum=False, svrg_loss=False, alpha=ALPHA),
        modules.Adam(),
        modules.WeightDecay(DECAY),
        modules.LR(RATE),
    )

    def closure_over(group: list[Any]) -> Callable[..., Any]:
        def closure(backward: bool = True) -> Any:
            net.zero_grad()
            total = 0
            for batch in group:
                value = loss(net, batch) / len(group)
                if backward:
                    value.backward()
                total += value.detach()
            return total

        return closure

    def epoch() -> None:
        for batch in batches:
            optimizer.step(closure_over([batch]), full_closure=closure_over(large))

    return epoch
