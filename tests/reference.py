"""Algorithm 3.1 in plain NumPy, written from the paper with ordinary control flow."""

import collections
import itertools

import numpy as np


def three_weights(gram, linear):
    """Minimize w'Gw + 2 linear'w over the simplex, by trying every support."""
    candidates = []
    for size in (1, 2, 3):
        for support in map(list, itertools.combinations(range(3), size)):
            kkt = np.ones((size + 1, size + 1))
            kkt[:size, :size], kkt[size, size] = gram[np.ix_(support, support)], 0
            if np.linalg.matrix_rank(kkt) > size:
                weights = np.zeros(3)
                weights[support] = np.linalg.solve(kkt, np.r_[-linear[support], 1])[:size]
                if weights.min() >= 0:
                    candidates.append(weights)
    return min(candidates, key=lambda w: w @ gram @ w + 2 * linear @ w)


def diagonal(pairs, lowest, highest):
    q = sum(s * s for s, _ in pairs)
    b = sum(s * u for s, u in pairs)
    fit = np.full(len(q), highest)
    fit[b > 0] = q[b > 0] / b[b > 0]
    return np.clip(fit, lowest, highest)


def run(oracle, x, options):
    """Yield each point evaluated after the start, with the branches that it led to."""
    limits = (options.metric_min, options.metric_max)
    convex, concave = (collections.deque(maxlen=options.pairs) for _ in range(2))
    f, g = oracle(x)
    plus, recent = np.ones(len(x)), collections.deque([f], maxlen=options.reference_values)
    aggregate, locality, is_first_null, d = g, 0.0, True, -g
    while True:
        w = aggregate @ (plus * aggregate) + 2 * locality
        t = 1.0
        for trial in itertools.count():
            y = x + t * d
            f_y, g_y = oracle(y)
            alpha = f - f_y + t * g_y @ d
            beta = max(abs(alpha), options.distance_weight * t * t * d @ d)
            is_serious = f_y - max(recent) <= -options.descent_share * t * w
            is_armijo = trial < options.armijo_trials
            if is_serious or (not is_armijo and -beta + d @ g_y >= -options.null_share * w):
                break
            yield y, "armijo" if is_armijo else "7"
            t *= 0.5 if is_armijo else options.search_factor
        (convex if alpha >= 0 else concave).append((t * d, g_y - g))

        if is_serious:
            yield y, "serious"
            plus = diagonal(convex, *limits) if convex else np.full(len(x), limits[1])
            x, f, g, aggregate, locality, is_first_null = y, f_y, g_y, g_y, 0.0, True
            recent.append(f)
            d = -plus * aggregate
            continue

        three = np.array([g, g_y, aggregate])
        weights = three_weights((three * plus) @ three.T, np.array([0, beta, locality]))
        aggregate, locality = weights @ three, weights[1] * beta + weights[2] * locality
        if alpha >= 0:
            yield y, "9a" if is_first_null else "9b"
            plus = diagonal(convex, *limits) if is_first_null else plus
            d = -plus * aggregate
        else:
            yield y, "9c"
            minus = -diagonal([(s, -u) for s, u in concave], *limits)
            singular = np.max(-minus / (plus - minus))
            p = singular + options.concave_share * (1 - singular)
            d = -(p * plus + (1 - p) * minus) * aggregate
        is_first_null = False
