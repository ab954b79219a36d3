"""The functions of one number that a kernel may call. Their source is copied into it.

A call to the C library keeps a loop from using the processor's vector instructions, which are
several times as fast. So the exponential and the logarithm are written out, with no branches.
"""

import math

import numpy as np


def select(condition: bool, then: float, otherwise: float) -> float:
    """Choose in a function, since Numba is slow to compile a long body with many branches."""
    return then if condition else otherwise


def chain(slope: float, partial: float) -> float:
    """Multiply, with zero times infinity as zero."""
    return select((slope == 0.0) | (partial == 0.0), 0.0, slope * partial)


def two_to(whole: float) -> float:
    """Return 2**whole, by moving the low bits of a float into its exponent."""
    return np.int64(np.float64(whole + (2.0**52 + 1023)).view(np.int64) << 52).view(np.float64)


def exp(x: float) -> float:
    """Return 2**k exp(r), with |r| < 0.35 and Taylor's series to the last bit."""
    x = select(x > 750.0, 750.0, x)
    x = select(x < -750.0, -750.0, x)
    k = np.floor(x * 1.4426950408889634 + 0.5)
    # The first part of log 2 is short enough for its product with k to be exact.
    r = (x - k * 0.693145751953125) - k * 1.4286068203094173e-06
    s = r * r
    even = 1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))
    odd = 1 / 5040 + s * (1 / 362880 + s * (1 / 39916800 + s * (1 / 6227020800)))
    rest = 0.5 + s * (1 / 24 + s * even) + r * (1 / 6 + s * (1 / 120 + s * odd))
    half = np.floor(0.5 * k)
    return (1.0 + (r + s * rest)) * two_to(half) * two_to(k - half)


def log_size(x: float) -> float:
    """Return log |x| = k log 2 + 2 artanh((m - 1) / (m + 1)), with m within a root of 2 of 1."""
    size = abs(x)
    tiny = size < 1e-300
    bits = np.float64(select(tiny, size * 2.0**100, size)).view(np.int64)
    biased = (bits + 0x00095F619980C433) >> 52
    f = np.int64(bits - ((biased - 1023) << 52)).view(np.float64) - 1.0
    k = np.int64(biased | 0x4330000000000000).view(np.float64) - 2.0**52
    k -= select(tiny, 1123.0, 1023.0)
    s = f / (2.0 + f)
    u = s * s
    w = u * u
    first = 2 / 3 + w * (2 / 7 + w * (2 / 11 + w * (2 / 15 + w * (2 / 19))))
    second = 2 / 5 + w * (2 / 9 + w * (2 / 13 + w * (2 / 17 + w * (2 / 21))))
    near = f - s * (f - u * (first + u * second))
    value = k * 0.693145751953125 + (near + k * 1.4286068203094173e-06)
    return select(size == 0.0, -np.inf, select(size < np.inf, value, size))


def power(base: float, exponent: float, logarithm: float) -> float:
    """Return a power, given the `log_size` of its base."""
    half = 0.5 * exponent
    odd = select(exponent == np.floor(exponent), -1.0, np.nan)
    sign = select((base < 0.0) & (half != np.floor(half)), odd, 1.0)
    return select(exponent == 0.0, 1.0, sign * exp(exponent * logarithm))


def expit(x: float) -> float:
    return 1.0 / (1.0 + exp(-x))


def digamma(x: float) -> float:
    """Return the slope of log Gamma, by reflection, recurrence and the asymptotic series."""
    total = 0.0
    if x < 0.0:
        total, x = -math.pi / math.tan(math.pi * x), 1.0 - x
    while x < 12.0:
        total, x = total - 1.0 / x, x + 1.0
    u = 1.0 / (x * x)
    series = u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u / 132))))
    return total + math.log(x) - 0.5 / x - series
