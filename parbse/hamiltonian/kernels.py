"""The inner loops, which `compiled` passes to numba.

The last axis l of every array of point values is LANES contiguous points.
"""

import numpy as np

from parbse.hamiltonian.layout import LANES
from parbse.hamiltonian.simd import (
    add,
    add_scaled,
    dot,
    load,
    multiply,
    multiply_conjugate,
    store,
    subtract,
    times_i,
    zeros,
)


def combine(
    out_kil: np.ndarray,
    out_k: np.ndarray,
    factor_kij: np.ndarray,
    in_kjl: np.ndarray,
    in_k: np.ndarray,
    conjugate: bool,
    keep: bool,
) -> None:
    """Compute out_kil = Σ_j factor_kij in_kjl, where point k has the rows `out_k` and `in_k`.

    `conjugate` conjugates the factors; `keep` adds to what is there.
    """
    points, rows, terms = factor_kij.shape
    for k in range(points):
        to = out_k[k]
        at = in_k[k]
        # Four rows at once share each load and hide the latency of the multiply-adds.
        for i in range(0, rows - 3, 4):
            a = b = c = d = zeros(out_kil)
            for j in range(terms):
                x = load(in_kjl, (at, j))
                y = subtract(zeros(out_kil), times_i(x)) if conjugate else times_i(x)
                a = add_scaled(add_scaled(a, factor_kij[k, i, j].real, x), factor_kij[k, i, j].imag, y)
                b = add_scaled(add_scaled(b, factor_kij[k, i + 1, j].real, x), factor_kij[k, i + 1, j].imag, y)
                c = add_scaled(add_scaled(c, factor_kij[k, i + 2, j].real, x), factor_kij[k, i + 2, j].imag, y)
                d = add_scaled(add_scaled(d, factor_kij[k, i + 3, j].real, x), factor_kij[k, i + 3, j].imag, y)
            if keep:
                a, b = add(a, load(out_kil, (to, i))), add(b, load(out_kil, (to, i + 1)))
                c, d = add(c, load(out_kil, (to, i + 2))), add(d, load(out_kil, (to, i + 3)))
            store(out_kil, (to, i), a)
            store(out_kil, (to, i + 1), b)
            store(out_kil, (to, i + 2), c)
            store(out_kil, (to, i + 3), d)
        for i in range(rows - rows % 4, rows):
            a, b = load(out_kil, (to, i)) if keep else zeros(out_kil), zeros(out_kil)
            for j in range(terms):
                x = load(in_kjl, (at, j))
                a, b = add_scaled(a, factor_kij[k, i, j].real, x), add_scaled(b, factor_kij[k, i, j].imag, x)
            store(out_kil, (to, i), subtract(a, times_i(b)) if conjugate else add(a, times_i(b)))


def project(out_kij: np.ndarray, left_kjl: np.ndarray, right_kil: np.ndarray) -> None:
    """Add Σ_l conj(left_kjl) right_kil to out_kij."""
    points, rows, columns = out_kij.shape
    for k in range(points):
        for j in range(columns):
            x = load(left_kjl, (k, j))
            for i in range(rows):
                out_kij[k, i, j] += dot(x, load(right_kil, (k, i)))


def pair_density(
    out_il: np.ndarray, x_kvc: np.ndarray, ks: np.ndarray, holes_kvl: np.ndarray, electrons_kcl: np.ndarray
) -> None:
    """Sum conj(holes_kvl) electrons_kcl X_vc over v, c and the points `ks`, an equal part of them into each row i."""
    for i in range(len(out_il)):
        total = zeros(out_il)
        for k in range(len(ks) * i // len(out_il), len(ks) * (i + 1) // len(out_il)):
            for v in range(x_kvc.shape[1]):
                a = b = zeros(out_il)
                for c in range(x_kvc.shape[2]):
                    x = x_kvc[ks[k], v, c]
                    electron = load(electrons_kcl, (k, c))
                    a, b = add_scaled(a, x.real, electron), add_scaled(b, x.imag, electron)
                total = add(total, multiply_conjugate(load(holes_kvl, (k, v)), add(a, times_i(b))))
        store(out_il, (i,), total)


def pair_potential(
    y_kvc: np.ndarray, potential_il: np.ndarray, ks: np.ndarray, holes_kvl: np.ndarray, electrons_kcl: np.ndarray
) -> None:
    """Add Σ_l holes_kvl conj(electrons_kcl) potential_0l to Y_vc at the points `ks`."""
    for k in range(len(ks)):
        for v in range(y_kvc.shape[1]):
            hole = multiply(load(holes_kvl, (k, v)), load(potential_il, (0,)))
            for c in range(y_kvc.shape[2]):
                y_kvc[ks[k], v, c] += dot(load(electrons_kcl, (k, c)), hole)


def scale(parts: np.ndarray, factors: np.ndarray) -> None:
    """Multiply the flat real and imaginary parts: each by a factor of its own, or both by the same."""
    if len(factors) == len(parts):
        for i in range(len(parts)):
            parts[i] *= factors[i]
    else:
        for i in range(len(factors)):
            parts[2 * i] *= factors[i]
            parts[2 * i + 1] *= factors[i]


def scale_twisted(values_tkl: np.ndarray, factors_tkp: np.ndarray, twist_k: np.ndarray) -> None:
    """Multiply each real and imaginary part by its own factor, for values that are real only times `twist_k`."""
    for t in range(values_tkl.shape[0]):
        for k in range(values_tkl.shape[1]):
            for lane in range(LANES):
                z = values_tkl[t, k, lane] * twist_k[k]
                scaled = complex(z.real * factors_tkp[t, k, 2 * lane], z.imag * factors_tkp[t, k, 2 * lane + 1])
                values_tkl[t, k, lane] = scaled * np.conj(twist_k[k])


def accumulate(table_uqp: np.ndarray, w_sup: np.ndarray, q_s: np.ndarray, opposite_s: np.ndarray) -> None:
    """Add terms of W̃, and their time reverses, to its Hartley form Re W̃_q + Im W̃_q."""
    columns, _, parts = table_uqp.shape
    for u in range(columns):
        for s in range(len(q_s)):
            here = q_s[s]
            there = opposite_s[s]
            for p in range(parts):
                w = w_sup[s, u, p]
                table_uqp[u, here, p] += w.real + w.imag
                table_uqp[u, there, p] += w.real - w.imag


def odd_transform(data_onil: np.ndarray, cos_mj: np.ndarray, sin_mj: np.ndarray) -> None:
    """Do an in-place DFT of odd length along axis n, as two real matrix products on its even and odd halves.

    `cos_mj` and `sin_mj` are for frequencies 1, 2, ..., padded with rows to a multiple of 4.
    """
    outer, length, inner, _ = data_onil.shape
    half = length // 2
    folded = np.empty((half, 2, LANES), data_onil.dtype)
    result = np.empty((len(cos_mj), 2, LANES), data_onil.dtype)
    for o in range(outer):
        for i in range(inner):
            first = total = load(data_onil, (o, 0, i))
            for j in range(half):
                x, y = load(data_onil, (o, 1 + j, i)), load(data_onil, (o, length - 1 - j, i))
                store(folded, (j, 0), add(x, y))
                store(folded, (j, 1), times_i(subtract(x, y)))
                total = add(total, add(x, y))
            for m in range(0, half, 4):
                a = b = c = d = first
                e = f = g = h = zeros(data_onil)
                for j in range(half):
                    x, y = load(folded, (j, 0)), load(folded, (j, 1))
                    a, e = add_scaled(a, cos_mj[m, j], x), add_scaled(e, sin_mj[m, j], y)
                    b, f = add_scaled(b, cos_mj[m + 1, j], x), add_scaled(f, sin_mj[m + 1, j], y)
                    c, g = add_scaled(c, cos_mj[m + 2, j], x), add_scaled(g, sin_mj[m + 2, j], y)
                    d, h = add_scaled(d, cos_mj[m + 3, j], x), add_scaled(h, sin_mj[m + 3, j], y)
                for row, (even, odd) in enumerate(((a, e), (b, f), (c, g), (d, h))):
                    store(result, (m + row, 0), add(even, odd))
                    store(result, (m + row, 1), subtract(even, odd))
            store(data_onil, (o, 0, i), total)
            for m in range(half):
                store(data_onil, (o, 1 + m, i), load(result, (m, 0)))
                store(data_onil, (o, length - 1 - m, i), load(result, (m, 1)))
