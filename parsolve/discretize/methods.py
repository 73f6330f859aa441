"""Which class serves each `transport.method`."""

from importlib import import_module

from parsolve.discretize.protocol import Discretisation, Evolving, FloatingError, TransportProblem

# By name, so that a run imports only the method that it uses.
_CLASSES = {
    "supg": "transport.TransportSystem",
    "galerkin": "transport.TransportSystem",
    "dg": "dg.DGSystem",
    "spectral": "spectral.SpectralSystem",
    "nonconforming": "nonconforming.NonconformingSystem",
}


def build(problem: TransportProblem) -> Evolving:
    """The method's own system. Raises FloatingError if nothing sets the level of u, as a time step always does."""
    section = problem.section
    module, name = ("bounded.system.BoundedSystem" if section.bounded else _CLASSES[section.method]).rsplit(".", 1)
    return getattr(import_module(f"parsolve.discretize.{module}"), name)(problem)


def discretise(problem: TransportProblem) -> Discretisation:
    """The system of a steady problem, even of one that fixes u only up to a constant."""
    try:
        return build(problem)
    except FloatingError as refusal:
        message = str(refusal)
    from parsolve.discretize.floating import FloatingSystem

    return FloatingSystem(problem, message, build)
