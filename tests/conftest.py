import jax
import pytest
from hypothesis import HealthCheck, settings

import cocojax as cj

cj.configure()
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--thorough", action="store_true", help="run the slow tests too, and optimise every program"
    )


def pytest_runtest_setup(item):
    thorough = item.config.getoption("--thorough")
    if item.get_closest_marker("slow") and not thorough:
        pytest.skip("slow; pass --thorough")
    # Compiling is most of a test's time, and takes a third less without XLA's optimisations.
    optimised = thorough or item.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles, on any thread."""
    events = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
