// `FadingAnderson` of aaa_array/_methods/secant/fading.py, which explains the formulas.
#pragma once

#include "small.hpp"

// `count` steps and the changes that they made, one to a row of n coordinates.
template <class H>
struct Pairs {
    Rows<H> s, y;
    Size count, n;
    double beta;

    struct Fit {
        double predicted;
        bool is_repelled;
    };

    // Sets out = C g, and adds to `towards` the part of the step that heads for a repelling point.
    Fit fit(const H* g, const double* ridge, H* out, H* towards) const {
        std::vector<H> room(2 * count * count), projected(count * count), weights(count);
        const Rows<H> gram{room.data(), count}, part = gram.from(count), overlaps{projected.data(), count};
        for (Size i = 0; i < count; ++i) {
            dots(y[i], i + 1, gram[i]);
            for (Size j = 0; j <= i; ++j) gram[i][j] = conjugate(gram[i][j]);
            gram[i][i] += ridge[i];
        }
        const bool is_sound = cholesky(gram, count);
        if (is_sound) dots(g, count, weights.data()), solve_factored(gram, count, weights.data());
        std::copy_n(g, n, out);
        add<H>(y, weights.data(), -1.0, out);
        const double predicted = length_of(out, n);
        for (Size i = 0; i < n; ++i) out[i] *= beta;
        add<H>(s, weights.data(), 1.0, out);

        for (Size j = 0; j < count; ++j) dots(s[j], count, overlaps[j]);
        for (Size i = 0; i < count; ++i)
            for (Size j = 0; j <= i; ++j) part[i][j] = beta * (overlaps[j][i] + conjugate(overlaps[i][j]));
        if (!is_sound || cholesky(part, count)) return {predicted, false};
        for (Size j = 0; j < count; ++j) solve_factored(gram, count, overlaps[j]);
        return {predicted, repelled(projected, weights.data(), towards)};
    }

private:
    void dots(const H* v, Size rows, H* out) const {
        for (Size at = 0; at < n; at += BLOCK)
            add_dots(y.from(0, at), rows, v + at, std::min(BLOCK, n - at), out);
    }

    template <class W>
    void add(Rows<H> rows, const W* weights, W factor, W* out) const {
        for (Size k = 0; k < count; ++k) {
            const W weight = times(factor, weights[k]);
            for (Size i = 0; i < n; ++i) out[i] += times<W>(weight, rows[k][i]);
        }
    }

    // `projected` is the transpose of Y^+ S.
    bool repelled(std::vector<H>& projected, const H* weights, H* towards) const {
        const double size = length_of(projected.data(), count * count);
        if (!(0 < size && std::isfinite(size))) return false;
        for (H& entry : projected) entry /= size;
        bool is_repelled = false;
        for (const Complex value : eigenvalues(projected, count)) {
            if (!(std::copysign(1.0, beta) * value.real() < -2 * std::abs(value.imag()))) continue;
            const auto right = eigenvector(projected, count, value, true);
            std::vector<Complex> mode(n);
            add<Complex>(s, right.data(), 1.0, mode.data());
            auto misfit = mode;
            add<Complex>(y, right.data(), -value * size, misfit.data());
            if (!(length_of(misfit.data(), n) < length_of(mode.data(), n) / 2)) continue;
            const auto left = eigenvector(projected, count, value, false);
            Complex share = 0, overlap = 0;
            for (Size k = 0; k < count; ++k) share += left[k] * weights[k], overlap += left[k] * right[k];
            share /= overlap;
            if (!std::isfinite(std::abs(share))) return false;
            for (Size i = 0; i < n; ++i) towards[i] -= narrowed(mode[i] * share);
            is_repelled = true;
        }
        return is_repelled;
    }

    static H narrowed(Complex z) {
        if constexpr (is_complex<H>)
            return z;
        else
            return z.real();
    }
};
