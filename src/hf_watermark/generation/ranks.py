"""Gives the ranks that hold shards of one model, and so must choose the same tokens, the same fresh noise."""

from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import distributed, nn

# The dimensions of a device mesh along which all ranks work on the same sequences, as torch and transformers name them.
_SHARING = ("tp", "pp", "cp", "sp")


def fresh_nonce(model: object = None, seed: int | None = None) -> int:
    """Return a seed for a call's fresh noise, from `seed` or else torch's generator.

    It is the same on all ranks that share the `model`'s sequences, and they all must call this. No other rank is
    waited for.
    """
    is_distributed = distributed.is_available() and distributed.is_initialized()
    if seed is None:
        nonce = int(torch.randint(2**62, (), device="cpu").numpy())
    else:
        nonce = int(
            np.random.default_rng([seed % 2**64, distributed.get_rank() if is_distributed else 0]).integers(2**62)
        )
    if not (is_distributed and isinstance(model, nn.Module)):
        return nonce
    for device, group in _groups_sharing(model):
        shared = torch.tensor(nonce, device=device)
        distributed.broadcast(shared, distributed.get_global_rank(group, 0), group)
        nonce = int(shared)
    return nonce


def _groups_sharing(model: nn.Module) -> list[tuple[str, Any]]:
    """transformers keeps its mesh in a private attribute. Weights that torch itself has sharded carry their own."""
    from torch.distributed.fsdp import FSDPModule

    mesh = getattr(model, "_device_mesh", None)
    if mesh is None:
        meshes = (getattr(weight, "device_mesh", None) for weight in model.parameters())
        mesh = max((mesh for mesh in meshes if mesh is not None), key=attrgetter("ndim"), default=None)
    groups = []
    if mesh is not None:
        # A mesh of one dimension with no name is for tensor parallelism, unless FSDP made it.
        is_plain = mesh.ndim == 1 and not any(isinstance(part, FSDPModule) for part in model.modules())
        names = mesh.mesh_dim_names or ("tp",) * is_plain
        sharing = [dim for dim, name in enumerate(names) if name in _SHARING and mesh.size(dim) > 1]
        groups = [(mesh.device_type, mesh.get_group(dim)) for dim in sharing]
    if not groups and (getattr(model, "tp_size", None) or 1) > 1:
        raise RuntimeError(
            "This model is tensor-parallel, but the watermark cannot find the ranks that share it, so they would "
            "choose different tokens. This version of transformers is not supported: upgrade hf-watermark."
        )
    return groups
