"""The law of one jump's mark, in a form that can be sampled on any device and integrated."""

import math
from functools import cached_property
from itertools import product

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from ..core.errors import InputError, shown
from ..core.parts import Part
from ..core.statistics import Array
from .source import Source

_ATOMS = 8192
# Uniforms have 23 bits, so no plain draw lies beyond this many standard deviations.
_LARGEST_SCORE = 5.4
# Fewer atoms go on to tails of 1e-15, the last that float64 can tell from 1. A tilted law draws them.
_FARTHEST_SCORE, _FAR_ATOMS = 7.9, 250
_BIN_EDGES = special.ndtr(np.linspace(-4.2, 4.2, 15))
_VECTOR_NODES = 256
# Its square is still a float32.
_LARGEST_MARK = 1e18
_CPU = torch.device("cpu")


def normal_scores(count: int) -> tuple[Array, Array]:
    """An even grid for a standard normal, with its probabilities."""
    scores = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, count)
    density = np.exp(-(scores**2) / 2)
    return scores, density / density.sum()


def scores_with_tails(count: int) -> tuple[Array, Array]:
    """The same, with the far tails."""
    far = np.linspace(_LARGEST_SCORE, _FARTHEST_SCORE, _FAR_ATOMS + 1)[1:]
    scores = np.r_[-far[::-1], normal_scores(count)[0], far]
    density = np.exp(-(scores**2) / 2) * np.gradient(scores)
    return scores, density / density.sum()


class ScalarMarks(Part):
    """A law on the line, held as some thousands of atoms.

    Draws and means come from the same atoms, so a compensated sum has mean zero whatever the law.
    """

    dim = 1

    def __init__(self, atoms: Array, masses: Array) -> None:
        order = np.argsort(atoms[masses > 0])
        self.atoms, self.masses = atoms[masses > 0][order], masses[masses > 0][order] / masses.sum()
        self._values = torch.from_numpy(self.atoms)
        self._cumulative = torch.from_numpy(np.cumsum(self.masses)[:-1])

    def sample(self, source: Source, uniforms: Tensor) -> Tensor:
        """Marks (..., 1) at the quantiles `uniforms`."""
        return self._values[torch.searchsorted(self._cumulative, uniforms.contiguous())].unsqueeze(-1)

    def quantiles_of(self, source: Source, marks: Tensor) -> Tensor:
        """The inverse of `sample`, for marks (n,). Each lies at random within its atom's share, and so is uniform."""
        edges = torch.nn.functional.pad(torch.nn.functional.pad(self._cumulative, (1, 0)), (0, 1), value=1)
        low, high = (edges[torch.searchsorted(self._values, marks, right=right)] for right in (False, True))
        return low.lerp(high, source.uniform(len(marks)))

    def usual_square(self) -> float:
        """The mean square of the marks that are drawn without a tilt."""
        tail = np.minimum(np.cumsum(self.masses), np.cumsum(self.masses[::-1])[::-1])
        return float((self.masses * (tail > special.ndtr(-_LARGEST_SCORE))) @ self.atoms**2)

    def fine_quadrature(self) -> tuple[Tensor, Tensor]:
        return torch.from_numpy(self.atoms)[:, None], torch.from_numpy(self.masses)

    @cached_property
    def quadrature(self) -> tuple[Tensor, Tensor]:
        """Two-point Gauss rules on 16 quantile bins: exact for cubics, and tolerant of kinks."""
        bins = np.searchsorted(_BIN_EDGES, np.cumsum(self.masses) - self.masses / 2)
        nodes, weights = [], []
        for index in np.unique(bins):
            atoms, masses = self.atoms[bins == index], self.masses[bins == index]
            mean = np.average(atoms, weights=masses)
            deviation = math.sqrt(np.average((atoms - mean) ** 2, weights=masses))
            if deviation <= 1e-12 * abs(mean):
                nodes.append(mean)
                weights.append(masses.sum())
                continue
            skew = np.average(((atoms - mean) / deviation) ** 3, weights=masses)
            low, high = skew / 2 + np.array([-1, 1]) * math.sqrt(1 + skew**2 / 4)
            nodes += [mean + deviation * low, mean + deviation * high]
            weights += [masses.sum() * high / (high - low), -masses.sum() * low / (high - low)]
        return torch.tensor(np.array(nodes))[:, None], torch.tensor(np.array(weights))


class VectorMarks(Part):
    """A law with several components, drawn by torch.distributions on the CPU."""

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution
        self.dim = (distribution.batch_shape + distribution.event_shape).numel()
        self.fine_nodes = max(_VECTOR_NODES, 4 * self.dim, 2**19 // self.dim)

    def sample(self, source: Source, uniforms: Tensor) -> Tensor:
        return source.draw(self.distribution, *uniforms.shape).reshape(*uniforms.shape, self.dim)

    @cached_property
    def quadrature(self) -> tuple[Tensor, Tensor]:
        return self._sampled_rule(max(_VECTOR_NODES, 4 * self.dim))

    def cubature(self) -> tuple[Tensor, Tensor] | None:
        """For normal marks in few dimensions: far fewer nodes, which are exact to degree five or more."""
        law = self.distribution.base_dist if isinstance(self.distribution, Independent) else self.distribution
        if not isinstance(law, Normal | MultivariateNormal) or self.dim > 4 or (law.batch_shape and law.event_shape):
            return None
        root = law.scale_tril.double() if isinstance(law, MultivariateNormal) else law.scale.double().flatten().diag()
        if self.dim == 4:
            # The vertices of the 24-cell, and its centre.
            corners = [point for point in product((-1, 0, 1), repeat=4) if np.abs(point).sum() == 2]
            scores, masses = np.array([(0,) * 4, *corners]) * 3**0.5, np.array([1 / 3, *[1 / 36] * 24])
        else:
            nodes, weights = np.polynomial.hermite_e.hermegauss(7 if self.dim == 2 else 4)
            scores = np.array(list(product(nodes, repeat=self.dim)))
            masses = np.array(list(product(weights / weights.sum(), repeat=self.dim))).prod(1)
        return law.mean.double().flatten() + torch.from_numpy(scores) @ root.T, torch.from_numpy(masses)

    def fine_quadrature(self) -> tuple[Tensor, Tensor]:
        return self._sampled_rule(self.fine_nodes)

    def _sampled_rule(self, count: int) -> tuple[Tensor, Tensor]:
        """A sample, moved to have the law's mean and covariance: exact for quadratics."""
        many = Source(0, _CPU, torch.float64).draw(self.distribution, max(count, 2**22 // self.dim))
        many = many.reshape(len(many), self.dim)
        try:
            mean = self.distribution.mean.double().reshape(self.dim)
        except NotImplementedError:
            mean = many.mean(0)
        few = many[:count] - many[:count].mean(0)
        whitened = few @ torch.linalg.pinv(symmetric_root(few.T.cov(correction=0)), rtol=1e-6)
        return mean + whitened @ symmetric_root(many.T.cov()), torch.full((count,), 1 / count, dtype=torch.float64)


def symmetric_root(covariance: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp(min=0).sqrt() @ vectors.T


def mark_law(marks: Distribution | ScalarMarks | float) -> ScalarMarks | VectorMarks:
    if isinstance(marks, ScalarMarks):
        return marks
    if isinstance(marks, int | float) and math.isfinite(marks):
        return ScalarMarks(np.array([float(marks)]), np.ones(1))
    if not isinstance(marks, Distribution):
        raise InputError(f"marks must be a torch distribution or a number, got {shown(marks)}")
    if (marks.batch_shape + marks.event_shape).numel() > 1:
        return VectorMarks(marks)
    try:
        scores, masses = scores_with_tails(_ATOMS)
        atoms = marks.icdf(torch.from_numpy(special.ndtr(scores))).double().numpy().ravel()
        return ScalarMarks(atoms, np.where(np.abs(atoms) < _LARGEST_MARK, masses, 0))
    except NotImplementedError:
        return _from_density(marks)


def _from_density(marks: Distribution) -> ScalarMarks:
    """Atoms placed by a large sample. The density weighs them, which removes the sample's noise."""
    sample = np.sort(Source(0, _CPU, torch.float64).draw(marks, 2**21).numpy().ravel())
    ranks = (special.ndtr(normal_scores(_ATOMS)[0]) * len(sample)).astype(int)
    atoms, counted = np.unique(sample, return_counts=True)
    discrete = len(atoms) <= _ATOMS
    if discrete:
        widths = np.ones_like(atoms)
    else:
        edges = np.unique(sample[ranks])
        counted, _ = np.histogram(sample, edges)
        atoms, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    observed = counted / counted.sum()
    try:
        points = torch.from_numpy(atoms).reshape(-1, *marks.batch_shape, *marks.event_shape)
        masses = marks.log_prob(points).double().exp().numpy().ravel() * widths
    except (NotImplementedError, ValueError):
        return ScalarMarks(atoms, observed)
    # A cell across a gap or a pole of the density is weighed better by its count.
    plausible = np.abs(masses - observed) <= 6 * np.sqrt(observed / len(sample))
    masses = np.where(plausible, masses, observed)
    for end in () if discrete else (sample[0], sample[-1]):
        far_atoms, far_masses = _tail_by_density(marks, float(np.median(sample)), float(end))
        atoms, masses = np.r_[atoms, far_atoms], np.r_[masses, far_masses]
    return ScalarMarks(atoms, masses)


def _tail_by_density(marks: Distribution, centre: float, end: float) -> tuple[Array, Array]:
    """Cells beyond the sample's end, which grow geometrically, as far as the density has any mass."""
    edges = centre + (end - centre) * np.geomspace(1, 1e8, 8 * _FAR_ATOMS)
    atoms = (edges[1:] + edges[:-1]) / 2
    points = torch.from_numpy(atoms).reshape(-1, *marks.batch_shape, *marks.event_shape)
    try:
        possible = marks.support.check(points).reshape(len(atoms), -1).all(1)  # type: ignore[union-attr]
        density = marks.log_prob(points[possible]).double().exp().numpy().ravel()
    except (NotImplementedError, ValueError, AttributeError):
        return atoms[:0], atoms[:0]
    masses = np.nan_to_num(density) * np.abs(np.diff(edges))[possible.numpy()]
    # The sample had nothing here, so a mass that it could not have missed is an artefact of a bounded law.
    kept = (np.cumsum(masses[::-1])[::-1] > special.ndtr(-_FARTHEST_SCORE)) & (masses.sum() < 1e-5)
    return atoms[possible.numpy()][kept], masses[kept]
