"""A solver of your own is a loss. This one fits each date's error by Huber's loss, and not by its square."""

import torch

import fbsde_lightning as fl


class Huber(fl.Solver):
    def __init__(self, problem: fl.Problem, threshold: float = 1.0, **settings):
        super().__init__(problem, **settings)
        self.threshold = threshold

    def loss(self, noise):
        errors = self.trajectory(noise).errors() / self.scale
        each = torch.nn.functional.huber_loss(errors, 0 * errors, reduction="none", delta=self.threshold)
        return each.sum(0).mean()
