// `Memory.extend` of aaa_array/_factors/memory.py, which explains the formulas.
#pragma once

#include <cmath>
#include <limits>

#include "product.hpp"

template <class T>
class Memory {
public:
    using H = Host<T>;

    struct State {
        Rows<T> rows;  // from W on
        Rows<H> hessenberg, coupling, overlap, lift, zz;
        H* null;
        Size kept, fresh;
        bool is_careful;
        double scale, null_square, drift_limit, trusted;
    };

    Memory(const Team& team, State& state, Size count)
        : team(team),
          s(state),
          most(2 * s.kept + s.fresh + count + 1),
          sums(team, most),
          dots(most),
          weights(most),
          za(s.kept),
          first(most),
          second(most) {}

    // Stops early once |z|^2 reaches `enough`, or if beta is 0 or not finite. Returns the last beta.
    double extend(const Source<T>& source, Size count, double enough, T* direction,
                  std::vector<double>& squares) {
        for (double beta;;) {
            const Size j = s.fresh, row = 2 * s.kept + j + 1;
            source.apply(team, s.rows[row - 1], s.scale, s.rows[row],
                         [&](int piece, Size start, Size length) { measure(row, piece, start, length); });
            beta = orthonormalise(j + 1, direction);
            if (!std::isfinite(beta)) return beta;
            H sum = 0;
            for (Size i = 0; i < s.kept; ++i) s.coupling[i][j] = first[i];
            for (Size i = 0; i <= j; ++i) sum += s.null[i] * (s.hessenberg[i][j] = first[s.kept + i]);
            s.hessenberg[j + 1][j] = beta;
            ++s.fresh;
            if (beta) s.null_square += std::norm(s.null[j + 1] = sum / -beta);
            squares.push_back(s.null_square);
            if (!beta || !--count || !(s.null_square < enough)) return beta;
        }
    }

private:
    static constexpr double EPS = std::numeric_limits<Real<T>>::epsilon();
    static constexpr double INFINITE = std::numeric_limits<double>::infinity();

    const Team& team;
    State& s;
    Size most;
    Partials<H> sums;
    std::vector<H> dots, weights, za, first, second;  // the last two hold (a, h) of each pass
    bool is_trusted = false;
    double square_length = 1;

    void measure(Size row, int piece, Size start, Size length) {
        add_dots(s.rows.from(0, start), row + 1, s.rows[row] + start, length, sums[piece]);
    }

    double orthonormalise(Size j, T* direction) {
        const double beta = project(j, first.data(), direction);
        if (!(0 < beta && beta < INFINITE)) return beta;
        if (is_trusted && !s.is_careful && j % 2)
            s.is_careful = !(std::abs(square_length - 1) < s.drift_limit);
        if (is_trusted && !s.is_careful) return beta;
        team.pass([&](int piece, Size start, Size length) { measure(2 * s.kept + j, piece, start, length); });
        double length = project(j, second.data(), direction);
        if (!is_trusted && 0 < length && length < INFINITE) length = 0;
        for (Size i = 0; i < s.kept + j; ++i) first[i] += beta * second[i];
        return beta * length;
    }

    double project(Size j, H* a, T* direction) {
        const Size k = s.kept, row = 2 * k + j;
        sums.total(row + 1, dots.data());
        const H* zw = dots.data() + k;
        H* h = a + k;
        double size = std::real(dots[row]), square = size;
        for (Size i = 0; i < k; ++i) a[i] = inner(s.lift[i], dots.data(), k);
        for (Size i = 0; i < k; ++i) {
            za[i] = inner(s.zz[i], a, k);
            const double removed = std::real(conjugate(a[i]) * za[i]);
            square += removed - 2 * std::real(conjugate(a[i]) * zw[i]);
            size += removed;
        }
        for (Size i = 0; i < j; ++i) square -= std::norm(h[i] = dots[2 * k + i] - inner(s.overlap[i], a, k));
        is_trusted = false;
        T* w = s.rows[row];
        if (!(0 < size && size < INFINITE)) {
            std::fill(a, a + k + j, H(0));
            return size == 0 && std::all_of(w, w + team.n, [](T x) { return x == T(0); }) ? 0 : INFINITE;
        }
        const double beta = std::sqrt(std::max(square, EPS * size));
        for (Size i = 0; i < k + j; ++i) weights[i] = a[i] / -beta;
        weights[k + j] = 1 / beta;
        team.pass([&](int piece, Size start, Size length) {
            combine(s.rows.from(k, start), weights.data(), k + j + 1, length, w + start);
            if (j % 2) add_dot(w + start, w + start, length, *sums[piece]);
            if (direction) std::copy_n(w + start, length, direction + start);
        });
        sums.total(1, dots.data());
        square_length = std::real(dots[0]);
        for (Size c = 0; c < k; ++c) {
            H sum = conjugate(zw[c] - za[c]);
            for (Size i = 0; i < j; ++i) sum -= conjugate(h[i]) * s.overlap[i][c];
            s.overlap[j][c] = sum / beta;
        }
        is_trusted = square > s.trusted * size;
        return beta;
    }

    static H inner(const H* row, const H* v, Size count) {
        H sum = 0;
        for (Size i = 0; i < count; ++i) sum += times(row[i], v[i]);
        return sum;
    }
};
