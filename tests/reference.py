"""Plain float64 loops written from the paper. They share no code with the library."""

import math

import numpy as np


def softmax(z):
    weights = np.exp(z - z.max())
    return weights / weights.sum()


def algorithm_4(losses, loss_bounds=None, gamma=1.0):
    rounds, n = losses.shape
    totals, own, bound, actions = np.zeros(n), 0.0, 1.0, []
    for t in range(rounds):
        eta = math.sqrt(math.log(n) / (own + gamma * bound)) / math.sqrt(bound)
        p = softmax(-eta * totals)
        actions.append(p)
        own += p @ losses[t]
        totals += losses[t]
        bound = 1.0 if loss_bounds is None else loss_bounds[t]
    return np.array(actions)


def lyapunov_rate(rounds, k, c, beta, budget):
    kappa = c * k + budget + 1.5 * c * math.sqrt(k * budget)
    return min(rounds ** (beta - 1) / (2 * c * k), 1 / (2 * kappa))


def algorithm_1(costs, violations, beta=0.75, budget=0.0, c=10.0):
    rounds, n = costs.shape
    rate = lyapunov_rate(rounds, math.log(n), c, beta, budget)
    gamma = max(1.08, math.exp(rate))
    totals, own, queue, bound, actions = np.zeros(n), 0.0, 0.0, 1 + rate, []
    for f, g in zip(costs, violations, strict=True):
        eta = math.sqrt(math.log(n) / (own + gamma * bound)) / math.sqrt(bound)
        p = softmax(-eta * totals)
        actions.append(p)
        queue += g @ p
        slope = rate * math.exp(rate * queue)
        bound = 1 + slope
        own += (f + slope * g) @ p
        totals += f + slope * g
    return np.array(actions)


def project_on_simplex(x):
    ordered = np.sort(x)[::-1]
    thresholds = (np.cumsum(ordered) - 1) / np.arange(1, len(x) + 1)
    return np.maximum(x - thresholds[ordered > thresholds][-1], 0)


def sinha_vaze_2024(costs, violations, lipschitz=None):
    rounds, n = costs.shape
    diameter, rate = math.sqrt(2), 1 / (2 * math.sqrt(rounds))
    scale = 1 / (2 * (lipschitz or math.sqrt(n)) * diameter)
    x, queue, squares, actions = np.full(n, 1 / n), 0.0, 0.0, []
    for f, g in zip(costs, violations, strict=True):
        actions.append(x)
        queue += scale * (g @ x)
        gradient = scale * (f + rate * math.exp(rate * queue) * (g @ x > 0) * g)
        squares += gradient @ gradient
        if squares > 0:
            x = project_on_simplex(x - diameter / math.sqrt(2 * squares) * gradient)
    return np.array(actions)


def algorithm_2(points, costs, constraints, slack, beta, budget):
    """`costs` and `constraints` are lists of functions of one point. Returns x_t and p_t."""
    values = np.array([[f(x) for x in points] for f in costs])
    violations = np.array([[max(np.max(g(x)) - slack, 0) for x in points] for g in constraints])
    weights = algorithm_1(values, violations, beta, budget)
    return weights @ points, weights


def algorithm_3(start, project, diameter, smoothness, costs, constraints, beta, budget):
    """Each function returns its value and its gradient."""
    rate = lyapunov_rate(len(costs), diameter**2 * smoothness, 4, beta, budget)
    x, queue, squares, actions = start, 0.0, 0.0, []
    for f, g in zip(costs, constraints, strict=True):
        actions.append(x)
        violation, violation_gradient = g(x)
        queue += violation
        gradient = f(x)[1] + rate * math.exp(rate * queue) * violation_gradient
        squares += gradient @ gradient
        if squares > 0:
            x = project(x - diameter / math.sqrt(2 * squares) * gradient)
    return np.array(actions)
