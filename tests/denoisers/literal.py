"""Each method's formula once more, slowly, on PyWavelets' decimated bands.

A function takes the detail bands as {(level, key): array}, level 1 the finest, and returns them shrunk.
"""

import itertools

import numpy as np
import pywt
from scipy import integrate, ndimage, stats


def denoise(x, shrink, sigma, wavelet, level, mode="periodization", **extra):
    approximation, *levels = pywt.wavedecn(x, wavelet, mode, level)
    bands = shrink(
        {(level - i, k): y for i, found in enumerate(levels) for k, y in found.items()},
        sigma,
        x.size,
        **extra,
    )
    coeffs = [approximation, *({k: bands[level - i, k] for k in found} for i, found in enumerate(levels))]
    return pywt.waverecn(coeffs, wavelet, mode)[tuple(map(slice, x.shape))]


def soft(y, t):
    return np.sign(y) * np.maximum(np.abs(y) - t, 0)


def per_band(function):
    return lambda bands, sigma, size, **extra: {name: function(y, sigma, size, **extra) for name, y in bands.items()}


@per_band
def visu(y, sigma, size):
    return soft(y, sigma * np.sqrt(2 * np.log(size)))


@per_band
def abe(y, sigma, size):
    return np.maximum(y**2 - 3 * sigma**2, 0) / y


@per_band
def bayes(y, sigma, size):
    signal = np.mean(y**2) - sigma**2
    return soft(y, sigma**2 / np.sqrt(signal)) if signal > 0 else 0 * y


@per_band
def sure(y, sigma, size, hybrid=True):
    z, n = np.abs(y.ravel()) / sigma, y.size
    best = min([0, *z], key=lambda t: n - 2 * np.sum(z <= t) + np.sum(np.minimum(z, t) ** 2))
    universal, sparse = np.sqrt(2 * np.log(n)), (np.sum(z**2) - n) / n <= np.log2(n) ** 1.5 / np.sqrt(n)
    return soft(y, sigma * (best if not hybrid else universal if sparse else min(best, universal)))


@per_band
def feature(y, sigma, size):
    energy, limit = ndimage.uniform_filter(y**2, 5, mode="wrap"), 4 * sigma**2 * np.log(5)
    return np.where(energy >= 0.3 * limit, y * (1 - 0.1 * limit / energy), 0)


@per_band
def mixture(y, sigma, size):
    weight, narrow, wide = 0.25, max(np.mean(y**2) / 4, sigma**2), max(4 * np.mean(y**2), 2 * sigma**2)
    for turn in range(31):
        chances = weight * stats.norm.pdf(y, 0, wide**0.5), (1 - weight) * stats.norm.pdf(y, 0, narrow**0.5)
        p = chances[0] / sum(chances)
        if turn < 30:
            weight, narrow = p.mean(), max(np.average(y**2, weights=1 - p), sigma**2)
            wide = max(np.average(y**2, weights=p), narrow)
    return y * (1 - sigma**2 * (p / wide + (1 - p) / narrow))


def mask_length(k, n):
    return n * stats.entropy([k, n - k])


@per_band
def laplace_mdl(y, sigma, size):
    z = np.sort(np.abs(y.ravel()))[::-1] / sigma
    kept, grid = z[z > 2], np.linspace(-12, 12, 8001)
    most = z.size if np.mean(z**2) > 2 else z.size // 2
    for _ in range(3):
        scale = np.sqrt(max(np.mean(kept**2) - 1 if kept.size else 0, 0.01) / 2)
        density = integrate.trapezoid(stats.laplace.pdf(z[:, None] - grid, 0, scale) * stats.norm.pdf(grid), grid)
        as_signal, as_noise = -np.log(density), -stats.norm.logpdf(z)
        kept = z[
            : min(
                range(most + 1),
                key=lambda k: as_signal[:k].sum() + as_noise[k:].sum() + mask_length(k, z.size),
            )
        ]
    return np.where(np.isin(np.abs(y) / sigma, kept), y, 0)


def keep_first(bands, priority, cost, counts):
    pairs = sorted(
        ((abs(w) * priority(level), abs(w)) for (level, _), y in bands.items() for w in y.flat), reverse=True
    )
    keys, sizes = np.transpose(pairs)
    r = min(counts(len(keys)), key=lambda r: cost(sizes[:r], sizes[r:]))
    return {
        name: np.where(np.abs(y) * priority(name[0]) >= (keys[r - 1] if r else np.inf), y, 0)
        for name, y in bands.items()
    }


def mdl(bands, sigma, size, printed=False):
    def cost(kept, dropped):
        mean, deviation, (r, s) = kept.mean(), np.sqrt(np.mean(dropped**2)), (kept.size, dropped.size)
        if printed:
            return np.log(mean / deviation)
        return r * np.log(2 * np.e * mean) + s * np.log(np.sqrt(2 * np.pi * np.e) * deviation) + mask_length(r, r + s)

    return keep_first(bands, lambda level: 2.0**level, cost, lambda n: range(1, n if printed else n // 2 + 1))


def vc(bands, sigma, size):
    def cost(kept, dropped):
        n = kept.size + dropped.size
        p = kept.size / n
        slack = 1 - np.sqrt(p - p * np.log(p) + np.log(n) / (2 * n))
        return np.sum(dropped**2) / slack if slack > 0 else np.inf

    return keep_first(bands, lambda level: 2.0**level, cost, lambda n: range(1, int(0.15 * n) + 1))


def saito(bands, sigma, size):
    def cost(kept, dropped):
        n = kept.size + dropped.size
        return 1.5 * kept.size * np.log(n) + n / 2 * np.log(np.sum(dropped**2))

    return keep_first(bands, lambda level: 1.0, cost, lambda n: range(n // 2 + 1))


def birge_massart(bands, sigma, size):
    depth, kept = max(bands)[0], {}
    for level in range(1, depth + 1):
        count = int(np.ceil(bands[max(bands)].size / (depth + 2 - level) ** 3 - 0.5))
        own = {name: y for name, y in bands.items() if name[0] == level}
        kept |= keep_first(own, lambda level: 1.0, lambda *_: 0, lambda n, count=count: [count])
    return kept


def penalised(bands, sigma, size, alpha):
    def cost(kept, dropped):
        t, n = kept.size, kept.size + dropped.size
        return -np.sum(kept**2) + 2 * sigma**2 * t * (alpha + np.log(n / max(t, 1)))

    return keep_first(bands, lambda level: 1.0, cost, lambda n: range(n + 1))


def context(bands, sigma, size):
    """With a weight for every neighbour, the paper's parent, and a true sort."""
    shrunk = {}
    for (level, key), y in bands.items():
        shifts = [s for s in itertools.product((-1, 0, 1), repeat=y.ndim) if any(s)]
        columns = [np.roll(np.abs(y), s, range(y.ndim)) for s in shifts]
        if (level + 1, key) in bands:
            columns.append(np.kron(np.abs(bands[level + 1, key]), np.ones((2,) * y.ndim)))
        table = np.reshape(columns, (len(columns), -1)).T
        order = np.argsort(table @ np.linalg.lstsq(table, np.abs(y.ravel()))[0])
        energy, side, variance = y.ravel()[order] ** 2, max(50, y.size // 10), np.empty(y.size)
        variance[order] = [energy[max(i - side, 0) : i + side + 1].mean() for i in range(y.size)]
        shrunk[level, key] = soft(y, sigma**2 / np.sqrt(np.maximum(variance - sigma**2, 1e-12)).reshape(y.shape))
    return shrunk
