// `Triangles` of aaa_array/_preconditioners/triangles.py, which explains the formulas, and ILU(0).
#pragma once

#include <cmath>

#include "csr.hpp"

// One strict triangle of left A right, rounded, less its negligible entries. Needs room for one entry more.
template <class T>
void take_triangle(const Csr<const T>& a, const T* left, const T* right, bool is_lower, double negligible,
                   const Csr<Single<T>>& out) {
    Size count = out.starts[0] = 0;
    for (Size i = 0; i < a.rows; ++i) {
        for (Index p = a.starts[i], end = a.starts[i + 1]; p < end; ++p) {
            const Index j = a.columns[p];
            if (is_lower ? j >= i : j <= i) continue;
            const T value = times(times(left[i], right[j]), a.values[p]);
            if (std::norm(value) <= negligible * negligible) continue;
            out.columns[count] = j, out.values[count++] = Single<T>(value);
        }
        out.starts[i + 1] = Index(count);
    }
}

template <class T>
struct Triangles {
    using Matrix = Csr<const Single<T>>;

    Matrix lower, upper;  // L and U^H
    const T *left, *right, *excess;

    INLINE void solve(const T* b, T* x) const {
        for (Size i = 0; i < lower.rows; ++i) x[i] = lower.less_row(times(left[i], b[i]), i, x);
        for (Size i = lower.rows; i--;) {
            upper.scatter(i, -x[i], x);
            x[i] = times(right[i], x[i]);
        }
    }

    // The transfers have a row for each coarse unknown. Such long rows have few ends to mispredict.
    INLINE void descend(const T* b, T* x, T* r, const Matrix& down, T* coarse) const {
        for (Size i = 0; i < lower.rows; ++i) {
            const T value = x[i] = lower.less_row(times(left[i], b[i]), i, x);
            r[i] = excess ? times(excess[i], value) : 0;
            upper.scatter(i, -value, r);
        }
        for (Size i = 0; i < down.rows; ++i) coarse[i] = -down.less_row(T(0), i, r);
    }

    INLINE void ascend(const T* b, T* x, T* r, const Matrix& up, const T* coarse) const {
        for (Size i = 0; i < up.rows; ++i) up.scatter(i, coarse[i], x);
        std::fill_n(r, lower.rows, T(0));
        for (Size i = lower.rows; i--;) {
            const T own = times(left[i], b[i]) + (excess ? times(excess[i], x[i]) : 0);
            const T value = lower.less_row(own, i, x) + r[i];
            upper.scatter(i, -value, r);
            x[i] = times(right[i], value);
        }
    }
};

// ILU(0) by rows, on sorted columns. `pivots` holds the diagonal, which A need not store, and `values` gets
// the L and U of (D + L) D^-1 (D + U). A pivot that cancels to `least` of its terms is replaced by their
// size.
template <class T>
void factorise(const Csr<const T>& a, double least, T* values, T* pivots) {
    std::vector<T> row(a.rows), inverses(a.rows);  // what falls outside a row's pattern is never read
    std::vector<Index> uppers(a.rows);
    const auto size = [](T z) { return std::abs(std::real(z)) + std::abs(std::imag(z)); };
    for (Size i = 0; i < a.rows; ++i) {
        const Index first = a.starts[i], last = a.starts[i + 1];
        for (Index p = first; p < last; ++p) row[a.columns[p]] = a.values[p];
        T pivot = pivots[i];
        double terms = size(pivot);
        Index p = first;
        for (; p < last && a.columns[p] < i; ++p) {
            const Index k = a.columns[p], *begin = a.columns + uppers[k], *end = a.columns + a.starts[k + 1];
            const T weight = times(values[p] = row[k], inverses[k]);
            const auto eliminate = [&](const Index* at) {
                row[*at] -= times(weight, values[at - a.columns]);
            };
            row[i] = 0;
            if (end - begin <= 16 * Size(last - p)) {
                for (; begin < end; ++begin) eliminate(begin);
            } else {  // row k is a hub's: to read it whole for each of its neighbours would take n^2 steps
                const auto look_up = [&](Index j) {
                    if (const Index* at = std::lower_bound(begin, end, j); at < end && *at == j)
                        eliminate(at);
                };
                for (Index q = p + 1; q < last; ++q)
                    if (a.columns[q] != i) look_up(a.columns[q]);
                look_up(Index(i));
            }
            pivot += row[i], terms += size(row[i]);
        }
        if (p < last && a.columns[p] == i) values[p++] = 0;
        for (uppers[i] = p; p < last; ++p) values[p] = row[a.columns[p]];
        if (!(size(pivot) > least * terms)) {
            for (p = first; p < last; ++p) terms = std::max(terms, size(a.values[p]));
            pivot = std::copysign(terms ? terms : 1.0, std::real(pivots[i]));
        }
        pivots[i] = pivot, inverses[i] = 1.0 / pivot;
    }
}
