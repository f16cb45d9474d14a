"""HiGHS's method for QPs needs highspy-extras, in the very version of highspy."""

from importlib.metadata import PackageNotFoundError, version

from ..common.errors import SolverError


def lack_of_extras() -> SolverError:
    """For when HiGHS refuses that method. `pip install -U highspy` leaves the extras behind."""
    own, extras = _version("highspy"), _version("highspy-extras")
    if extras is None:
        cause = "that is not installed"
    elif extras != own:
        cause = f"that is at {extras} while highspy is at {own}"
    else:
        cause = "that does not load"
    return SolverError(
        f"HiGHS solves QPs with the package highspy-extras, and {cause}. Run `pip install "
        '--force-reinstall "highspy[extras]"`, which installs a matching pair, or use '
        "solver='piqp'."
    )


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None
