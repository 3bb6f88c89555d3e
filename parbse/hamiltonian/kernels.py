"""The inner loops of the contractions with the orbitals, which `compiled` passes to numba.

The last axis l of every array of point values is LANES contiguous points.
"""

import numpy as np

from parbse.hamiltonian.simd import (
    add,
    add_scaled,
    dot,
    load,
    load_four,
    load_two,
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


def combine_repeated(
    out_kil: np.ndarray,
    out_k: np.ndarray,
    factor_kijc: np.ndarray,
    in_kjl: np.ndarray,
    in_k: np.ndarray,
    conjugate: bool,
    keep: bool,
) -> None:
    """Do what `combine` does, with two or four factors c in place of one, which repeat along the lanes."""
    points, rows, terms, count = factor_kijc.shape
    for k in range(points):
        to = out_k[k]
        at = in_k[k]
        for i in range(rows):
            total = load(out_kil, (to, i)) if keep else zeros(out_kil)
            for j in range(terms):
                factor = load_two(factor_kijc, (k, i, j)) if count == 2 else load_four(factor_kijc, (k, i, j))
                x = load(in_kjl, (at, j))
                total = add(total, multiply_conjugate(factor, x) if conjugate else multiply(factor, x))
            store(out_kil, (to, i), total)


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
