"""What a fitted run may have missed: as a part of its error bar if that is little, else a flag."""

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Check, Findings, Status
from jaxmc.annealing._fitted.harvest import Harvest, stderr_of
from jaxmc.distributions._math.noise import normal_tails

_MOST_RELIANCE = 0.25
_MOST_DOUBT = 0.05  # in log Z

_THIN_PROPOSAL = Check(
    "proposal_misses_mass",
    Status.HEAVY_TAILS,
    "Markov chains found mass that the fitted proposal hardly draws, so the estimate may be too "
    "low: raise num_particles, or pass method='smc'",
)
_UNSEEN_MODES = Check(
    "may_miss_modes",
    Status.NOT_CONVERGED,
    "modes that the search met only once or twice hold much of the mass, or there were more than "
    "it can keep, so others are probably missed: raise num_particles, or narrow the reference",
)
FAR_TAIL = Check(
    "is_in_far_tail",
    Status.NARROW_REFERENCE,
    "the mass lies so far in a tail of the reference that floats cannot hold its probability: use "
    "a wider reference, or pass method='smc'",
)


def is_far_out(z: Array) -> Array:
    """Tell whether typical draws come near the end of the reference's map from normals."""
    return normal_tails(xp.max(xp.abs(z)) + 0.5)[1] <= normal_tails(xp.asarray(xp.inf, z.dtype))[1]


def judge(end: Harvest, unseen: Array) -> tuple[Findings, Array]:
    """Also give the error of log Z that the spread of the islands does not show."""
    log_z, residuals = end.sums.log_z, end.sums.residuals
    # The two bridges differ by more than their noise only if the chains have not settled.
    gap, noise = log_z[1] - log_z[0], stderr_of(residuals[1] - residuals[0])
    drift = xp.sqrt(xp.maximum(gap**2 - 4 * noise**2, 0))
    findings: Findings = {
        _THIN_PROPOSAL: (end.reliance > _MOST_RELIANCE) | (drift > _MOST_DOUBT),
        _UNSEEN_MODES: unseen > _MOST_DOUBT,
        "share_from_chains": end.reliance,
        "bridge_gap": gap,
        "unseen_share": unseen,
    }
    return findings, xp.hypot(drift, unseen)
