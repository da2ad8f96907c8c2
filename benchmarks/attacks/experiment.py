"""Gradient search and random search, given the same time."""

import dataclasses
import itertools
import time

import jax
import jax.numpy as jnp

import cocojax as cj

BETAS = (0.6, 0.75, 0.9)
HORIZONS = (125, 500, 2000)
STEPS, RESTARTS, SEGMENTS, EXPERTS, COVER_POINTS = 200, 16, 50, 8, 128
CASES = [(a, o, t) for t in reversed(HORIZONS) for a in (1, 2, 3) for o in ("ccv", "regret")]
_BATCH = 16


def _players(algorithm: int) -> tuple:
    if algorithm == 1:
        return cj.policies.LyapunovHedge(), cj.adversaries.PiecewiseExperts(
            EXPERTS, segments=SEGMENTS
        )
    if algorithm == 2:
        line = cj.adversaries.PiecewiseConvex(cj.domains.Box(-1, 1), False, segments=SEGMENTS)
        return cj.policies.CoverHedge(points=COVER_POINTS), line
    return cj.policies.SmoothOGD(), cj.adversaries.PiecewiseConvex(2, segments=SEGMENTS)


def use_float64() -> None:
    if not jax.config.jax_enable_x64:
        jax.config.update("jax_enable_x64", True)
        cj.configure()


def measure(case: tuple[int, str, int]) -> list[dict]:
    """A row for each β."""
    use_float64()
    algorithm, objective, horizon = case
    policy, family = _players(algorithm)
    options = {"objective": objective, "steps": STEPS, "restarts": RESTARTS, "progress": False}

    @jax.jit
    def best_of_batch(policy, key):
        def score(key):
            return getattr(cj.simulate(policy, _random(family, key), horizon), objective)

        return jnp.max(jax.vmap(score)(jax.random.split(key, _BATCH)))

    rows, compiling = [], _Compiling()
    for beta in BETAS:
        policy = dataclasses.replace(policy, beta=beta)
        start = time.perf_counter() - compiling.seconds
        found = cj.attack(policy, family, horizon, **options)
        seconds = time.perf_counter() - compiling.seconds - start
        if found.outcome.status.any():
            raise RuntimeError(f"A run of {case} failed, so it must not reach the page.")

        best = float(best_of_batch(policy, jax.random.key(0)))
        start = time.perf_counter()
        for batches in itertools.count(1):
            best = max(best, float(best_of_batch(policy, jax.random.key(batches))))
            if time.perf_counter() - start > seconds:
                break
        labels = {"algorithm": algorithm, "objective": objective, "horizon": horizon, "beta": beta}
        draws = {"random": best, "draws": _BATCH * (batches + 1), "seconds": seconds}
        rows.append(labels | {"found": found.value, "bound": found.bound} | draws)
    jax.clear_caches()
    return rows


def _random(family, key):
    """Angles that are partly shared between segments and experts, and often at an extreme.

    Independent uniform angles average out over the segments, which would be a weaker baseline.
    """
    leaves, structure = jax.tree.flatten(family)
    style_key, *keys = jax.random.split(key, len(leaves) + 1)
    noise = jax.random.uniform(style_key) ** 2 * 3

    def angles(leaf, key):
        common, by_column, own = jax.random.split(key, 3)
        drawn = 2 * jax.random.normal(common) + 2 * jax.random.normal(by_column, leaf.shape[1:])
        return jnp.clip(drawn + noise * jax.random.normal(own, leaf.shape), -jnp.pi / 2, jnp.pi / 2)

    return jax.tree.unflatten(structure, list(map(angles, leaves, keys)))


class _Compiling:
    """The time that JAX has spent tracing and compiling. Nested traces are counted once."""

    def __init__(self):
        self._spans = []
        jax.monitoring.register_event_time_span_listener(self._add)

    def _add(self, event, start, end, **details):
        if event.startswith("/jax/core/compile/"):
            self._spans = [span for span in self._spans if span[0] < start] + [(start, end)]

    @property
    def seconds(self):
        return sum(end - start for start, end in self._spans)
