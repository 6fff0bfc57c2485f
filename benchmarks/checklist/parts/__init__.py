"""The parts, in the order in which they run.

A part's module has `checks(size, *arguments)`, which gives a dict from the name of each row to a
function that returns its `Finding`. The work, and so whatever can fail, belongs in those functions.
"""

from typing import NamedTuple


class Part(NamedTuple):
    module: str
    arguments: tuple = ()
    xla_flags: str = ""


PARTS = {
    "precision": Part("precision"),
    "plain": Part("methods", ("expectation(?!/mixture)|gradient|quantile",)),
    "composites": Part("methods", ("expectation/mixture|sample",)),
    "rejection": Part("methods", ("rejection",)),
    "importance": Part("methods", ("importance.(expectation|integrate|probability)",)),
    "proposals": Part("methods", ("importance.(?!expectation|integrate|probability)",)),
    "hamiltonian": Part("methods", ("mcmc.([a-z]|MALA|NUTS)",)),
    "walks": Part("methods", ("mcmc.(Random|Metropolis|Differential|Slice|Parallel)",)),
    "blocks": Part("methods", ("mcmc.(Gibbs|Over|Ordered|Enumerate)|mrf",)),
    "annealing": Part("methods", ("annealing",)),
    "chains": Part("sampling", ("chains",)),
    "crowd": Part("sampling", ("crowd",)),
    "batch": Part("sampling", ("batch",)),
    "throughput": Part("throughput"),
    "graphs": Part("graphs", xla_flags="--xla_gpu_enable_command_buffer=+WHILE"),
    "chunks": Part("chunks"),
    "scatters": Part("scatters"),
    "processes": Part("processes"),
    "distributions": Part("distributions"),
    "limits": Part("limits"),
}
