"""A base for problems whose training pairs are wanted by the hundred thousand."""

import numpy as np
import torch
from torch import Tensor

from problems.base import Pairs, Problem
from problems.seeds import derive_seed


class BatchedPairs(Problem):
    """For problems with no context. Unlike an example, a pair need not be the same in sets of any size."""

    def training_pairs(self, n: int, seed: int) -> Pairs:
        if n < 1:
            raise ValueError(f"{self.name}: the number of examples must be at least 1, not {n}")
        rng = np.random.default_rng(derive_seed(self.name, "training", seed))
        chunks = [self._chunk(rng, min(self.chunk_size, n - first)) for first in range(0, n, self.chunk_size)]
        hidden = {key: torch.cat([chunk.hidden[key] for chunk in chunks]) for key in chunks[0].hidden}
        return Pairs(torch.cat([c.x for c in chunks]), {}, hidden, torch.cat([c.target for c in chunks]))

    @torch.no_grad()
    def _chunk(self, rng: np.random.Generator, count: int) -> Pairs:
        def stacked(values: list) -> Tensor:
            return torch.tensor(np.array(values), dtype=self.dtype, device="cpu")

        draws = [self.draw(rng) for _ in range(count)]
        x = stacked([draw.x for draw in draws])
        hidden = {key: stacked([draw.hidden[key] for draw in draws]) for key in draws[0].hidden}
        return Pairs(x, {}, hidden, self.observe(x, {}, hidden))
