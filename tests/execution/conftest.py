import signal

import pytest

_HUNG_SECONDS = 300  # beyond any compiling on a crowded machine


@pytest.fixture(autouse=True)
def no_hanging():
    """Some of these jobs would take days, if they were not stopped."""
    if not hasattr(signal, "SIGALRM"):
        yield
        return
    before = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("It hangs."))
    signal.alarm(_HUNG_SECONDS)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, before)
