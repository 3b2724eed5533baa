// Linear algebra on matrices of about a dozen rows, at which a call of LAPACK costs several times the work.
#pragma once

#include <cmath>
#include <limits>

#include "blocks.hpp"

using Complex = std::complex<double>;

template <class H>
double length_of(const H* v, Size n) {
    double square = 0;
    for (Size i = 0; i < n; ++i) square += std::norm(v[i]);
    if (1e-280 < square && square < 1e280) return std::sqrt(square);
    double length = 0;
    for (Size i = 0; i < n; ++i) length = std::hypot(length, std::abs(v[i]));
    return length;
}

// Overwrites the lower half with L, where L L^H is the matrix. False if it is not positive definite.
template <class H>
bool cholesky(Rows<H> a, Size n) {
    for (Size i = 0; i < n; ++i)
        for (Size j = 0; j <= i; ++j) {
            H rest = a[i][j];
            for (Size k = 0; k < j; ++k) rest -= times(a[i][k], conjugate(a[j][k]));
            if (i == j && !(std::real(rest) > 0)) return false;
            a[i][j] = i == j ? H(std::sqrt(std::real(rest))) : rest / std::real(a[j][j]);
        }
    return true;
}

template <class H>
void solve_factored(Rows<H> l, Size n, H* x) {
    for (Size i = 0; i < n; ++i) {
        for (Size k = 0; k < i; ++k) x[i] -= times(l[i][k], x[k]);
        x[i] /= std::real(l[i][i]);
    }
    for (Size i = n; i--;) {
        for (Size k = i + 1; k < n; ++k) x[i] -= times(conjugate(l[k][i]), x[k]);
        x[i] /= std::real(l[i][i]);
    }
}

// The rotation that takes (a, b) to (its length, 0).
template <class H>
struct Rotation {
    H c = 1, s = 0;

    Rotation() = default;
    Rotation(H a, H b) {
        if (const double length = std::sqrt(std::norm(a) + std::norm(b))) c = a / length, s = b / length;
    }
    void rows(H& upper, H& lower) const {
        const H first = times(conjugate(c), upper) + times(conjugate(s), lower);
        lower = times(c, lower) - times(s, upper), upper = first;
    }
    void columns(H& left, H& right) const {  // by its adjoint
        const H first = times(c, left) + times(s, right);
        right = times(conjugate(c), right) - times(conjugate(s), left), left = first;
    }
};

// The eigenvalues of a matrix whose entries are about 1, by the shifted QR method. Empty if that fails.
template <class H>
std::vector<Complex> eigenvalues(std::vector<H> entries, Size n) {
    const Rows<H> a{entries.data(), n};
    for (Size j = 0; j < n; ++j)
        for (Size i = n - 1; i > j + 1; --i) {
            const Rotation<H> turn(a[i - 1][j], a[i][j]);
            for (Size k = j; k < n; ++k) turn.rows(a[i - 1][k], a[i][k]);
            for (Size k = 0; k < n; ++k) turn.columns(a[k][i - 1], a[k][i]);
        }
    std::vector<Complex> hessenberg(entries.begin(), entries.end()), values(n);
    std::vector<Rotation<Complex>> turns(n);
    const Rows<Complex> h{hessenberg.data(), n};
    auto is_split = [&](Size i) {
        return std::norm(h[i][i - 1]) <= 1e-31 * (std::norm(h[i][i]) + std::norm(h[i - 1][i - 1]) + 1e-31);
    };
    for (Size last = n - 1, sweeps = 0; last >= 0;) {
        Size first = last;
        while (first && !is_split(first)) --first;
        if (first == last) {
            values[last] = h[last][last], --last, sweeps = 0;
            continue;
        }
        if (++sweeps > 60) return {};
        // Wilkinson's shift, or now and then another, to break a cycle.
        const Complex half = (h[last - 1][last - 1] - h[last][last]) / 2.0;
        const Complex root = std::sqrt(times(half, half) + times(h[last - 1][last], h[last][last - 1]));
        Complex shift =
            h[last][last] + half + (std::norm(half + root) < std::norm(half - root) ? root : -root);
        if (sweeps % 10 == 0) shift += Complex(0.75, 0.5) * std::abs(h[last][last - 1]);
        for (Size i = first; i <= last; ++i) h[i][i] -= shift;
        for (Size i = first; i < last; ++i) {
            turns[i] = {h[i][i], h[i + 1][i]};
            for (Size k = i; k <= last; ++k) turns[i].rows(h[i][k], h[i + 1][k]);
        }
        for (Size i = first; i < last; ++i)
            for (Size k = first; k <= i + 1; ++k) turns[i].columns(h[k][i], h[k][i + 1]);
        for (Size i = first; i <= last; ++i) h[i][i] += shift;
    }
    return values;
}

// The unit eigenvector for `value`, of the matrix or of its transpose, by inverse iteration.
template <class H>
std::vector<Complex> eigenvector(const std::vector<H>& entries, Size n, Complex value, bool is_transposed) {
    std::vector<Complex> shifted(n * n), x(n, 1.0);
    std::vector<Rotation<Complex>> turns;
    const Rows<Complex> r{shifted.data(), n};
    for (Size i = 0; i < n; ++i)
        for (Size j = 0; j < n; ++j)
            r[i][j] = entries[is_transposed ? j * n + i : i * n + j] - (i == j ? value : 0.0);
    for (Size j = 0; j < n; ++j) {
        for (Size i = j + 1; i < n; ++i) {
            turns.emplace_back(r[j][j], r[i][j]);
            for (Size k = j; k < n; ++k) turns.back().rows(r[j][k], r[i][k]);
        }
        r[j][j] = std::norm(r[j][j]) > 1e-36 ? conjugate(r[j][j]) / std::norm(r[j][j]) : 1e18;
    }
    for (int round = 0; round < 2; ++round) {
        auto turn = turns.begin();
        for (Size j = 0; round && j < n; ++j)
            for (Size i = j + 1; i < n; ++i) turn++->rows(x[j], x[i]);
        for (Size i = n; i--;) {
            for (Size k = i + 1; k < n; ++k) x[i] -= times(r[i][k], x[k]);
            x[i] = times(x[i], r[i][i]);
        }
        const double length = length_of(x.data(), n);
        for (auto& entry : x) entry /= length;
    }
    return x;
}
