// Linear algebra on matrices of about a dozen rows, at which a call of LAPACK costs several times the work.
#pragma once

#include <cmath>
#include <limits>

#include "blocks.hpp"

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
