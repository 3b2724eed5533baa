// `RegularisedAnderson` of aaa_array/_methods/secant/regularised.py, which explains the formulas.
#pragma once

#include "small.hpp"

// `count` steps and the changes that they made, one to a row of n coordinates.
template <class H>
struct Pairs {
    Rows<H> s, y;
    Size count, n;
    double beta;

    // Sets out = -C g, and returns the residual that the fit leaves.
    double fit(const H* g, const double* ridge, H* out) const {
        std::vector<H> room(count * count), weights(count);
        const Rows<H> gram{room.data(), count};
        for (Size i = 0; i < count; ++i) {
            dots(y[i], i + 1, gram[i]);
            for (Size j = 0; j <= i; ++j) gram[i][j] = conjugate(gram[i][j]);
            gram[i][i] += ridge[i];
        }
        if (cholesky(gram, count))
            dots(g, count, weights.data()), solve_factored(gram, count, weights.data());
        std::copy_n(g, n, out);
        add(y, weights.data(), -1.0, out);
        const double predicted = length_of(out, n);
        for (Size i = 0; i < n; ++i) out[i] *= -beta;
        add(s, weights.data(), -1.0, out);
        return predicted;
    }

private:
    void dots(const H* v, Size rows, H* out) const {
        for (Size at = 0; at < n; at += BLOCK)
            add_dots(y.from(0, at), rows, v + at, std::min(BLOCK, n - at), out);
    }

    void add(Rows<H> rows, const H* weights, H factor, H* out) const {
        for (Size k = 0; k < count; ++k) {
            const H weight = times(factor, weights[k]);
            for (Size i = 0; i < n; ++i) out[i] += times(weight, rows[k][i]);
        }
    }
};
