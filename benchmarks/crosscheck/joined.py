"""Two or three random equations in one state each, joined, and mixed by a change of coordinates in X and in Y."""

import numpy as np
import torch

import fbsde_lightning as fl

from .differences import Truth
from .equations import RandomEquation, draw_kinds


def kinds_of_a_part(seed):
    """Without what would end all parts at once, or would need a G for each."""
    kinds = draw_kinds(seed) | {"exercise": "none", "domain": "none", "jump_driver": "none"}
    kinds["coupling"] = kinds["coupling"].replace("drift_z", "none")
    return kinds | {"event": kinds["event"].replace("swing", "call")}


class Part(RandomEquation):
    """Each has events on uneven dates of its own."""

    def __init__(self, seed, tilt):
        self.times = np.round(np.sort(np.random.default_rng([seed, 4]).uniform(0.05, 0.95, 2)), 2).tolist()
        super().__init__(seed, kinds_of_a_part(seed), tilt)

    def schedule(self, maturity, periods):
        return super().schedule(maturity, periods) | ({} if self.kinds["event"] == "none" else {"events": self.times})

    def acts(self, t):
        return ((t - t.new_tensor(self.times)).abs() < 1e-4).any(1, keepdim=True)


class Joined(fl.Problem):
    """X is `x_mixing` times the parts' states, and Y is `y_mixing` times their values."""

    def __init__(self, seed, tilt=0.0):
        random = np.random.default_rng([seed, 1])
        d = int(random.choice([2, 2, 3]))
        self.parts = parts = [Part(10**6 + 3 * seed + index, tilt) for index in range(d)]
        self.kinds = {name: "+".join(part.kinds[name] for part in parts) for name in parts[0].kinds}
        self.x_mixing = torch.from_numpy(np.linalg.qr(random.normal(size=(d, d)))[0] * random.uniform(0.6, 1.6, d))
        self.y_mixing = torch.from_numpy(np.eye(d) + random.uniform(0, 0.4, (d, d)))
        self.x_unmixing, self.y_unmixing = self.x_mixing.inverse(), self.y_mixing.inverse()
        self.jumping = [index for index, part in enumerate(parts) if part.jumps is not None]
        fl.Problem.__init__(
            self, initial_state=[0.0] * d, time_steps=24, value_dim=d, jumps=[parts[i].jumps for i in self.jumping],
            dates=[part.switch for part in parts if part.kinds["diffusion"] == "dated"],
            events=[time for part in parts if part.kinds["event"] != "none" for time in part.times] or None,
        )  # fmt: skip

    def _each(self, function, x, y=None):
        """function(part, its state, its value), side by side."""
        states = (x @ self.x_unmixing.T).split(1, 1)
        values = states if y is None else (y @ self.y_unmixing.T).split(1, 1)
        return torch.cat(list(map(function, self.parts, states, values)), 1)

    def drift(self, t, x, y):
        return self._each(lambda part, state, value: part.drift(t, state, value, None), x, y) @ self.x_mixing.T

    def diffusion(self, t, x, y):
        return self.x_mixing * self._each(lambda part, state, value: part.diffusion(t, state, value), x, y)[:, None]

    def jump(self, t, x, mark, source):
        return mark * self.x_mixing[:, self.jumping[source]]

    def intensity(self, t, x, source):
        index = self.jumping[source]
        return self.parts[index].intensity(t, x @ self.x_unmixing[index, :, None])

    def driver(self, t, x, y, z, jump_term):
        slopes = iter((self.y_unmixing @ z).diagonal(dim1=1, dim2=2)[:, :, None].split(1, 1))
        return self._each(lambda part, *point: part.driver(t, *point, next(slopes), None), x, y) @ self.y_mixing.T

    def terminal(self, x):
        return self._each(lambda part, state, _: part.terminal(state), x) @ self.y_mixing.T

    def event_state(self, t, x):
        return (
            self._each(lambda part, own, _: torch.where(part.acts(t), part.event_state(t, own), own), x)
            @ self.x_mixing.T
        )

    def event_value(self, t, x, y):
        def before(part, state, value):
            idle = part.kinds["event"] == "none"
            return value if idle else torch.where(part.acts(t), part.event_value(t, state, value), value)

        return self._each(before, x, y) @ self.y_mixing.T

    def far_point(self, distance):
        return 0.555, (self.x_mixing.sum(1) * distance / 2).tolist()

    def truth(self, at=None):
        states = [None] * self.dim if at is None else (self.x_unmixing.numpy() @ at[1]).tolist()
        truths = [part.truth(at and (at[0], state)) for part, state in zip(self.parts, states, strict=True)]
        values = np.concatenate([truth.value for truth in truths])
        return Truth(self.y_mixing.numpy() @ values, max(truth.error for truth in truths))


def joined(seed, tilt=0.0):
    """The problem, as a class with only the methods that it needs."""
    kinds = Joined(seed).kinds
    jumps, events = (set(kinds[name].split("+")) - {"none"} for name in ("jumps", "event"))
    needed = {"jump": jumps, "intensity": "cox" in jumps, "event_state": events, "event_value": events}
    methods = {name: item for name, item in vars(Joined).items() if callable(item) and needed.get(name, True)}
    return type("Joined", (fl.Problem,), methods)(seed, tilt)
