"""A network of your own is an nn.Module whose first two arguments are its numbers of inputs and outputs."""

from torch import nn


class Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, width: int = 32, blocks: int = 2):
        super().__init__()
        self.first = nn.Linear(inputs, width)
        self.blocks = nn.ModuleList(nn.Sequential(nn.SiLU(), nn.Linear(width, width)) for _ in range(blocks))
        self.last = nn.Sequential(nn.SiLU(), nn.Linear(width, outputs))

    def forward(self, inputs):
        hidden = self.first(inputs)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.last(hidden)
