"""The routes, in the order in which they are tried."""

from .compiled.routes import CompiledCells, CompiledConvex
from .convex.routes import ConvexSolver, Simplex
from .dependent.routes import Dependent
from .local.post_decision.route import PostDecision
from .local.routes import Enumeration, MixedInteger, Search, Walk
from .local.tabulated.route import Tabulated
from .route import Request, Route

ROUTES: tuple[type[Route], ...] = (
    Dependent,
    CompiledConvex,
    Simplex,
    ConvexSolver,
    PostDecision,
    Enumeration,
    Walk,
    Tabulated,
    CompiledCells,
    Search,
    MixedInteger,
)


def choose(request: Request) -> Route:
    """The first that takes the stage. Its reason is the last refusal that says anything."""
    reason = ""
    for route in ROUTES:
        refusal = route.refusal(request)
        if refusal is None:
            return route.taking(request, reason)
        reason = refusal or reason
    raise AssertionError("The last route of each method takes every stage.")
