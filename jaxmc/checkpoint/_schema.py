"""What a checkpoint calls each of jaxmc's classes, and each of their fields.

The names on the left, and the fields, are part of the format and never change. A public class is
stored under its public name. A field `stored=attribute` has another name in the code.
One that is marked `*` is an entry of the object's `monitors`, which lack it if it is None.
"""

from typing import Any

from jaxmc import annealing, importance, mcmc, mrf, rejection
from jaxmc import distributions as dist
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.statistics.moments import Moments, Sums
from jaxmc.checkpoint._errors import CheckpointError
from jaxmc.checkpoint._stretches import Tallies
from jaxmc.constraints import _sets as sets
from jaxmc.constraints._angles import Turn, Wrapped
from jaxmc.constraints._centred import Centred, Rooted
from jaxmc.constraints._joined import Joined
from jaxmc.constraints._packed import Packed
from jaxmc.constraints._transform import Transform
from jaxmc.distributions._checks.tails import RareLastBit, RareLastClass
from jaxmc.distributions._math.matrix_roots import Factor
from jaxmc.importance._box import Box, OverBox
from jaxmc.importance._ends import Ends
from jaxmc.importance._proposal.axes import AxisMap
from jaxmc.importance._proposal.components import Components
from jaxmc.importance._proposal.flow import Flow
from jaxmc.importance._proposal.mixture import Blend
from jaxmc.mcmc._controls.polynomials import Controls
from jaxmc.mcmc._kernels.conditional import Conditional
from jaxmc.mcmc._kernels.evolution import Archive
from jaxmc.mcmc._kernels.hamiltonian import Tuning
from jaxmc.mcmc._kernels.random_walk import WalkTuning
from jaxmc.mcmc._kernels.tempering import Ladder
from jaxmc.mcmc._loop.stream import Stream
from jaxmc.mcmc._monitors.energy import EnergyTrace
from jaxmc.mcmc._monitors.lag import Lag
from jaxmc.mcmc._monitors.stalls import Stalls
from jaxmc.mcmc._reparameterize.map import Map
from jaxmc.mcmc._reparameterize.rotation import Rotation
from jaxmc.mcmc._warmup.metric import Metric
from jaxmc.mcmc._warmup.step_size import StepSize
from jaxmc.mcmc._warmup.window import Window
from jaxmc.mrf._colouring import Blocks
from jaxmc.mrf._field import UniformStates

_ESTIMATE = "value stderr ess num_evaluations status details replicates=_replicates"
_HAMILTONIAN = "step_size inverse_mass target_acceptance"
_DISCRETE = "is_logits=_is_logits parameter=_parameter"
_FIELD = "graph couplings field temperature num_states clamped=_clamped observed=_observed"

_TABLE: dict[str, tuple[type, str]] = {
    # Results
    "Estimate": (Estimate, _ESTIMATE),
    "annealing.Minimum": (annealing.Minimum, "position energy status details"),
    "importance.Events": (importance.Events, "trials trial_weights efficiency status details"),
    "importance.FittedEstimate": (importance.FittedEstimate, f"{_ESTIMATE} proposal"),
    "importance.Modes": (importance.Modes, "position share stderr"),
    "importance.Fit": (importance.Fit, "proposal history num_evaluations status details"),
    "importance.WeightedDraws": (importance.WeightedDraws, "draws log_weights status details"),
    "mcmc.ChainEstimate": (mcmc.ChainEstimate, f"{_ESTIMATE} state"),
    "mcmc.Chains": (mcmc.Chains, "draws info state status details"),
    "mcmc.Summary": (mcmc.Summary, "names mean sd q5 q95 mcse ess_bulk ess_tail rhat verdict"),
    "rejection.Bound": (rejection.Bound, "log_bound position acceptance_rate status details"),
    "rejection.Draws": (rejection.Draws, "draws acceptance_rate log_normalizer status details"),
    "rejection.Fit": (rejection.Fit, "proposal log_bound acceptance_rate history status details"),
    # The state of chains
    "mcmc.ChainState": (
        mcmc.ChainState,
        "key step num_warmup thin current midway transform kernel kernel_name tuning stream status "
        "counts counted *energy *stalls *lag restarted restarted_mass *has_moved *mismatches "
        "*cut_off",
    ),
    "mcmc.State": (mcmc.State, "position log_density gradient"),
    "mcmc.Clock": (mcmc.Clock, "step num_warmup"),
    "tallies": (Tallies, "counts counted *energy *stalls"),
    "energy_sums": (EnergyTrace, "rows"),
    "stall_sums": (Stalls, "centre unit sums stands steps"),
    "lag_weights": (Lag, "log_weights has_moved recoveries"),
    "batch_sums": (
        Stream,
        "moments weights sums snapshots chunks batch_chunks rows controls outputs levels",
    ),
    "moments": (Moments, "center unit log_unit sums lost peaks"),
    "weighted_sums": (Sums, "w ww wd wwd wd2 wd4"),
    "control_variates": (Controls, "centre inverse slopes rounding is_valid"),
    # Tunings
    "hamiltonian_tuning": (
        Tuning,
        "step_size metric width log_reach window misfit map rotations is_angle",
    ),
    "random_walk_tuning": (WalkTuning, "step_size metric window"),
    "evolution_tuning": (Archive, "step_size draws"),
    "tempering_tuning": (Ladder, "temperatures hot tunings descending"),
    "step_size": (StepSize, "log_shared log_own"),
    "metric": (Metric, "scale core basis"),
    "adaptation_window": (Window, "values steps log_densities=heights"),
    "reparameterization": (Map, "centre scales hubs log_precision mean is_mapped"),
    "rotation": (Rotation, "start shape bases is_used waves"),
    # Kernels, and starts
    "mcmc.DifferentialEvolution": (mcmc.DifferentialEvolution, ""),
    "mcmc.Enumerate": (mcmc.Enumerate, "values"),
    "mcmc.Gibbs": (mcmc.Gibbs, "names kernels order"),
    "mcmc.HMC": (mcmc.HMC, f"{_HAMILTONIAN} num_steps max_steps"),
    "mcmc.MALA": (mcmc.MALA, f"{_HAMILTONIAN} num_steps max_steps"),
    "mcmc.MetropolisHastings": (mcmc.MetropolisHastings, "propose log_proposal"),
    "mcmc.NUTS": (mcmc.NUTS, f"{_HAMILTONIAN} max_depth"),
    "mcmc.OrderedOverrelaxed": (mcmc.OrderedOverrelaxed, "conditional name num_draws"),
    "mcmc.Overrelaxed": (mcmc.Overrelaxed, "conditional name alpha"),
    "mcmc.ParallelTempering": (mcmc.ParallelTempering, "kernel temperatures is_tuned"),
    "mcmc.PerChain": (mcmc.PerChain, "positions"),
    "mcmc.RandomWalk": (mcmc.RandomWalk, "scale"),
    "mcmc.Slice": (mcmc.Slice, "width max_steps"),
    "mrf.BlockGibbs": (mrf.BlockGibbs, "model"),
    "mrf.SwendsenWang": (mrf.SwendsenWang, "model"),
    "conditional": (Conditional, "conditional name"),
    # Constraints
    "transform": (Transform, "constraints free"),
    "joined_leaves": (Joined, "indices batch_shapes constraint"),
    "packed_integers": (Packed, ""),
    "real": (sets.Real, ""),
    "half_line": (sets.HalfLine, "bound direction"),
    "interval": (sets.Interval, "low high"),
    "centred_bounds": (Centred, "base shift factor"),
    "simplex": (sets.Simplex, ""),
    "ordered": (sets.Ordered, ""),
    "rooted_ordered": (Rooted, "sides signs"),
    "cov_cholesky": (sets.CovCholesky, ""),
    "corr_cholesky": (sets.CorrCholesky, ""),
    "circle": (sets.Circle, ""),
    "shifted_circle": (Turn, "low"),
    "wrapped_circle": (Wrapped, "low"),
    # Random fields
    "mrf.Graph": (mrf.Graph, "shape edges blocks=_blocks"),
    "mrf.Ising": (mrf.Ising, _FIELD),
    "mrf.Pairwise": (mrf.Pairwise, _FIELD),
    "mrf.Potts": (mrf.Potts, _FIELD),
    "colour_blocks": (Blocks, "sites neighbours slots"),
    "uniform_states": (UniformStates, "model"),
    # Proposals
    "importance.Adaptive": (importance.Adaptive, "reference family mixture=_blend"),
    "proposal_mixture": (Blend, "components axes weights masses shares flow"),
    "proposal_flow": (Flow, "loc root whitener log_volume networks weights num_used"),
    "proposal_components": (Components, "loc scale basis stretch tail"),
    "rare_last_class": (RareLastClass, _DISCRETE),
    "rare_last_bit": (RareLastBit, _DISCRETE),
    "over_box": (OverBox, "box"),
    "box": (Box, "ends low high start stop log_width unit reach cores"),
    "box_ends": (Ends, "low high first last"),
    "axis_map": (AxisMap, "start width knots"),
    # Distributions
    "distributions.Bernoulli": (dist.Bernoulli, _DISCRETE),
    "distributions.Beta": (dist.Beta, "a b"),
    "distributions.Binomial": (dist.Binomial, "count probs"),
    "distributions.Categorical": (dist.Categorical, _DISCRETE),
    "distributions.Cauchy": (dist.Cauchy, "loc scale"),
    "distributions.Dirichlet": (dist.Dirichlet, "concentration"),
    "distributions.Exponential": (dist.Exponential, "rate"),
    "distributions.FromCDF": (dist.FromCDF, "function=_function low high levels=_levels"),
    "distributions.FromDensity": (
        dist.FromDensity,
        "function=_function low high status u_error log_normalizer centre=_centre edges=_edges "
        "below=_below above=_above ranks=_ranks coefficients=_coefficients",
    ),
    "distributions.FromQuantile": (dist.FromQuantile, "function=_function fall=_fall"),
    "distributions.Gamma": (dist.Gamma, "concentration rate"),
    "distributions.GaussianCopula": (dist.GaussianCopula, "marginals scores=_scores"),
    "distributions.Gumbel": (dist.Gumbel, "loc scale"),
    "distributions.InverseGamma": (dist.InverseGamma, "concentration scale"),
    "distributions.Key": (dist.Key, ""),
    "distributions.Laplace": (dist.Laplace, "loc scale"),
    "distributions.LogNormal": (dist.LogNormal, "loc scale"),
    "distributions.Mixture": (dist.Mixture, "choice=_choice components"),
    "distributions.MultivariateNormal": (dist.MultivariateNormal, "loc factor=_factor"),
    "distributions.MultivariateStudentT": (dist.MultivariateStudentT, "df loc factor=_factor"),
    "distributions.Normal": (dist.Normal, "loc scale"),
    "distributions.Poisson": (dist.Poisson, "rate"),
    "distributions.Product": (dist.Product, "distributions"),
    "distributions.StudentT": (dist.StudentT, "df loc scale"),
    "distributions.Truncated": (dist.Truncated, "base low high"),
    "distributions.TruncatedNormal": (dist.TruncatedNormal, "loc scale low high"),
    "distributions.Uniform": (dist.Uniform, "low high"),
    "distributions.VonMises": (dist.VonMises, "loc concentration"),
    "distributions.Weibull": (dist.Weibull, "concentration scale"),
    "matrix_root": (Factor, "root whitener log_volume rank"),
}

# An earlier save of this format may lack these fields. They are then None.
OPTIONAL = {
    "proposal_mixture": ("flow",),
    "rotation": ("waves",),
    "batch_sums": ("outputs", "levels"),
    "hamiltonian_tuning": ("rotations", "is_angle"),
}

NAMES = {cls: name for name, (cls, _) in _TABLE.items()}
# For each stored class, the attribute that each stored field stands for.
FIELDS = {
    name: {field.split("=")[0].lstrip("*"): field.split("=")[-1] for field in fields.split()}
    for name, (_, fields) in _TABLE.items()
}


def to_fields(value: Any) -> tuple[str, dict[str, Any]]:
    """Take an object of jaxmc's apart, into its stored name and its stored fields."""
    cls, attributes = type(value), value._asdict() if hasattr(value, "_asdict") else vars(value)
    if cls not in NAMES:
        raise CheckpointError(f"a {cls.__name__} cannot be saved: the format has no name for it")
    fields = FIELDS[NAMES[cls]]
    if records := [x for x in fields.values() if x[0] == "*"]:
        attributes = dict.fromkeys(records) | attributes
        attributes |= {f"*{name}": x for name, x in attributes.pop("monitors").items()}
    if others := set(attributes) ^ set(fields.values()):
        raise CheckpointError(
            f"this {cls.__name__} cannot be saved: it differs from the format in {sorted(others)}"
        )
    return NAMES[cls], {field: attributes[attribute] for field, attribute in fields.items()}


def from_fields(name: str, fields: dict[str, Any]) -> Any:
    """Undo `to_fields`, without running a constructor."""
    fields = dict.fromkeys(OPTIONAL.get(name, ())) | fields
    if name not in FIELDS or set(fields) != set(FIELDS[name]):
        raise CheckpointError(f"the checkpoint holds a {name} of another version of jaxmc")
    cls: Any = _TABLE[name][0]
    attributes = {attribute: fields[field] for field, attribute in FIELDS[name].items()}
    if records := {x[1:]: attributes.pop(x) for x in list(attributes) if x[0] == "*"}:
        attributes["monitors"] = {name: x for name, x in records.items() if x is not None}
    if issubclass(cls, tuple):
        return cls(**attributes)
    value = object.__new__(cls)
    vars(value).update(attributes)
    return value
