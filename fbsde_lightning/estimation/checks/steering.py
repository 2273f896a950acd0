"""What the correction leaves where it does not know how Y's errors act through X."""

from .finding import Evidence, Finding


def unknown_slopes(evidence: Evidence) -> Finding:
    """Without u's slope along a steered component, the paths pay what the learned Y has steered them to.

    Feedback works against the error that causes it, so that is off by at most what Y itself misses on some date.
    """
    gradient = evidence.sampler.gradient_of_u
    if gradient is None or not gradient.is_in_doubt:
        return Finding()
    errors = evidence.paths.errors().double()
    beyond_noise = errors.mean(1).abs() - errors.std(1) / errors.shape[1] ** 0.5
    return Finding(part="training", error=beyond_noise.amax(0).clamp(min=0).cpu().numpy())
