import pytest
import torch

import fbsde_lightning as fl


class Halved(fl.Problem):
    def diffusion(self, t, x, y):
        return 0.3 + 0 * x

    def event_state(self, t, x):
        return 0.5 * x

    def event_value(self, t, x, y):
        return 0.9 * y + x

    def terminal(self, x, mean):
        return 2 * x + 4 * mean


def test_riccatis_slopes_cross_an_event():
    model = fl.SumMultiStep2(Halved(initial_state=1.0, time_steps=4, events=[0.5], mean_field=fl.MeanField(8))).fitted()
    with model.evaluating():
        own, of_mean = model.gradient().after_step(model.equation, torch.tensor([[0.0], [0.75]]), torch.ones(2, 1))
    assert own.flatten().tolist() == pytest.approx([1 + 0.9 * 2 * 0.5, 2])
    assert of_mean.flatten().tolist() == pytest.approx([0.9 * 4 * 0.5, 4])
