"""What the marking step is given, and what its two halves hand on.

Each way of generating gathers its state into a batch, in which every row has a random *nonce*. The nonce and the
answer's length so far give the seed of a step's *fresh noise*: random numbers that do not come from the key. They
stand in for the context in the warm-up and after a repeat, and they make the variety. Nothing else goes into them, so
all ranks agree, and a draft model meets the same noise as its target. A greedy request's nonce is 0.
"""

from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, distributed, nn

from hf_watermark._util.tensors import Array, to_device
from hf_watermark.formats.base import FILL, Key, signed
from hf_watermark.formats.native import GOLDEN_GAMMA, uniforms_at
from hf_watermark.schemes.base import KeyedNoise, Noise, Scheme
from hf_watermark.settings import WatermarkOptions

# Each step has 2^32 numbers of its row's stream. The variety takes one for each token from the start, and the others
# come from the end.
STEP_STRIDE = signed(GOLDEN_GAMMA << 32, 64)
STEP_DRAW_PLACE, FIRST_CONTEXT_PLACE = -1, -2
# The dimensions of a device mesh along which all ranks work on the same sequences, as torch and transformers name them.
_SHARING = ("tp", "pp", "cp", "sp")
NUM_PLAN_SETTINGS = 6


class Plan(NamedTuple):
    """How cold rows are paced. A setting is one number for all rows, or a tensor `(rows, 1)`.

    Attributes:
        near_ties: the least share of the best token's probability that a token must have to be put in; 0 in a warm row.
        is_greedy: whether the row asks for its best token, and not for a sampled one.
        answer_start: how many of the row's ids in its batch come before its answer.
        deadline: the length at which the answer is to be found.
        variety: the least with which the token asked for is sampled. The steering weight varies by this share too.
        end_tokens: `(rows or 1, n)`, filled up with −1.
    """

    near_ties: float | Tensor
    is_greedy: bool | Tensor
    answer_start: int | Tensor
    grace_tokens: int | Tensor
    deadline: int | Tensor
    variety: float | Tensor
    end_tokens: Tensor

    @classmethod
    def of_columns(cls, table: Tensor) -> "Plan":
        """Read a float64 `table` `(rows, n)` that has the settings, and then the end tokens."""
        return Plan._make([*table[:, :NUM_PLAN_SETTINGS].split(1, dim=1), table[:, NUM_PLAN_SETTINGS:]])

    @property
    def settings(self) -> tuple[float | Tensor, ...]:
        return self.near_ties, self.is_greedy, self.answer_start, self.grace_tokens, self.deadline, self.variety

    def to(self, device: torch.device) -> "Plan":
        return Plan._make(value.to(device) if isinstance(value, Tensor) else value for value in self)


class PaddedBatch(NamedTuple):
    """Rows that all end in the last column. A setting is one number for all rows, or a tensor `(rows, 1)`.

    Attributes:
        ids: `(rows, length)`.
        answer_lengths: how many of a row's last ids were generated.
        nonces: `(rows, 1)`, on the CPU.
        padding: `(rows, n)`, true where one of the first n ids is padding.
        plan: None if all rows are warm.
    """

    ids: Tensor
    answer_lengths: int | Tensor
    warmup_tokens: int | Tensor
    variety: float | Tensor
    nonces: Tensor
    padding: Tensor | None = None
    plan: Plan | None = None

    @property
    def lengths(self) -> int:
        return self.ids.shape[1]

    def last_ids(self, count: int) -> Tensor:
        """Return up to `count` of each row's last ids `(rows, n)`."""
        return self.ids[:, -count:].long()

    def history(self) -> Tensor:
        """Return the ids `(rows, length)`, with the fill in place of padding."""
        if self.padding is None:
            return self.ids
        history = self.ids.clone()
        history[:, : self.padding.shape[1]].masked_fill_(self.padding.to(history.device), FILL)
        return history

    def as_table(self) -> "TableBatch":
        """Return the same rows as slots of a table, but for their `padding`. All must have the same settings."""
        num_rows, length = self.ids.shape
        # An offset of −1 says that even the last id is in the table.
        vectors = np.array([0, 0, length - self.answer_lengths, length - 1, -1]).repeat(num_rows)
        vectors[: 2 * num_rows] = np.append(self.nonces.numpy(), np.arange(num_rows))
        # One copy for all of them, which does not wait for the device.
        nonces, slots, starts, positions, offsets = to_device(vectors, self.ids.device).view(5, num_rows)
        rows, settings = TableRows(slots, slots, positions, offsets), (int(self.warmup_tokens), float(self.variety))
        return TableBatch(self.ids, starts, nonces, rows, *settings, self.plan)


class TableRows(NamedTuple):
    """For each row `(rows,)`: its request's slot, its last id, that id's position, and its place in the request's run.

    A request has one row. With speculative decoding it has a run of rows, one for each draft token.
    """

    slots: Tensor
    last_ids: Tensor
    positions: Tensor
    offsets: Tensor


class TableBatch(NamedTuple):
    """Requests of any length that keep their ids in the slots of a table on the device, as vLLM's do.

    Attributes:
        table: `(slots, longest text)`. It does not hold draft tokens.
        prompt_lengths: `(slots,)`. For a short request, this is its `warmup_start`.
        nonces: `(slots,)`, each request's random seed.
        plan: of the rows, and not of the slots. None if all rows are warm.
    """

    table: Tensor
    prompt_lengths: Tensor
    nonces: Tensor
    rows: TableRows
    warmup_tokens: int
    variety: float
    plan: Plan | None = None

    @property
    def lengths(self) -> Tensor:
        return self.rows.positions[:, None] + 1

    @property
    def answer_lengths(self) -> Tensor:
        return (self.rows.positions + 1 - self.prompt_lengths[self.rows.slots.long()])[:, None]

    def history(self) -> Tensor:
        """Return each row's ids `(rows, length)`, ending in the last column and with the fill in front."""
        return self.last_ids(self.table.shape[1] + len(self.rows.slots))

    def last_ids(self, count: int) -> Tensor:
        """The same for up to `count` of each row's last ids."""
        slots, last_ids, positions, offsets = (column.long() for column in self.rows)
        steps_back = torch.arange(min(int(positions.max()), count - 1), -1, -1, device=slots.device)
        places = positions[:, None] - steps_back
        stored = self.table[slots[:, None], places.clamp_min(0)].long()
        earlier_rows = torch.arange(len(slots), device=slots.device)[:, None] - steps_back
        drafted = last_ids[earlier_rows.clamp_min(0)]
        return torch.where(steps_back <= offsets[:, None], drafted, stored).masked_fill_(places < 0, FILL)


def warmup_start(options: WatermarkOptions, prompt_length: int, max_new_tokens: int | None) -> int:
    """Return where a table's one warm-up must start, for a request to get only as much of it as its length allows."""
    excess = options.effective_warmup - options.warmup_for(max_new_tokens)
    # With no warm-up, adaptive contexts count the prompt as part of the answer.
    return min(prompt_length - excess, 0) if excess and options.is_adaptive else prompt_length - excess


Batch = PaddedBatch | TableBatch


def fresh_seeds(batch: Batch) -> Tensor:
    """Return the seeds `(rows, 1)` of this step's fresh noise."""
    nonces = batch.nonces if isinstance(batch, PaddedBatch) else batch.nonces[batch.rows.slots.long(), None]
    if isinstance(lengths := batch.answer_lengths, int):
        # The nonces are then on the CPU, where calling torch costs more than the sum.
        return torch.from_numpy(nonces.numpy() + signed(lengths * STEP_STRIDE, 64))
    return nonces + lengths.long() * STEP_STRIDE


def random_contexts(fresh: Tensor, width: int) -> Tensor:
    """Return `(rows, width)`, from the `fresh` seeds. Hashed like real contexts, they give noise that is new."""
    return (uniforms_at(fresh, FIRST_CONTEXT_PLACE - torch.arange(width, device=fresh.device)) * 2**32).long()


def step_draws(fresh: Tensor) -> Tensor:
    """Return uniform numbers `(rows,)`, which pick one of a format's two seeds and vary the steering."""
    return uniforms_at(fresh[:, 0], torch.full_like(fresh[:, 0], STEP_DRAW_PLACE))


def adapted_lengths(batch: Batch, length: int) -> int | Tensor:
    """Return how many of a row's last ids, of `length` in all, its adaptive context depends on.

    These are the answer's, since a detector seldom has the prompt. But a text is built from many short calls by
    switching the warm-up off, and the prompt then holds the earlier part of the answer.
    """
    return batch.answer_lengths + (batch.warmup_tokens == 0) * (length - batch.answer_lengths)


class Steering(NamedTuple):
    """The `plan` of a step's cold rows, and how strongly each row is steered now: its `weights` `(rows, 1)`."""

    plan: Plan
    weights: Tensor

    def to(self, device: torch.device) -> "Steering":
        return Steering(self.plan.to(device), self.weights.to(device))


class Seeds(NamedTuple):
    """A step's contexts after hashing. From here on, no key is needed.

    Attributes:
        keyed: `(rows, 1, words)`.
        fresh: `(rows, 1)`, the seeds of the variety's noise; None without variety.
        steering: None if all rows are warm.
    """

    keyed: Tensor
    fresh: Tensor | None
    variety: float | Tensor
    steering: Steering | None = None

    @property
    def plan(self) -> Plan | None:
        return None if self.steering is None else self.steering.plan

    def weights_of(self, rows: Array) -> Array:
        return np.zeros((len(rows), 1)) if self.steering is None else self.steering.weights.numpy()[rows]

    def to(self, device: torch.device) -> "Seeds":
        is_there = self.keyed.device == device and (self.fresh is None or self.fresh.device == device)
        if is_there and (self.steering is None or self.steering.weights.device == device):
            return self
        return Seeds._make(value.to(device) if isinstance(value, Tensor | Steering) else value for value in self)

    def of_rows(self, rows: list[int]) -> "Seeds":
        """Return the noise of some rows."""
        if len(rows) == len(self.keyed):
            return self
        variety = self.variety[rows] if isinstance(self.variety, Tensor) else self.variety
        return Seeds(self.keyed[rows], None if self.fresh is None else self.fresh[rows], variety)

    def noise(self, scheme: Scheme, key: Key) -> Noise:
        keyed = KeyedNoise(key, self.keyed)
        return keyed if self.fresh is None else scheme.varied(keyed, self.fresh, self.variety)


def fresh_nonce(model: object = None, seed: int | None = None) -> int:
    """Return a call's nonce, from `seed` or else torch's generator.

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
    for device_type, group in _groups_sharing(model):
        # In a new thread, such as a streamer's, a bare "cuda" would be device 0 on every rank.
        devices = (weight.device for weight in model.parameters())
        shared = torch.tensor(nonce, device=next((one for one in devices if one.type == device_type), device_type))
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
