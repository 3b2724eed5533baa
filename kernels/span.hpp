// `Span` of aaa_array/_factors/span.py, which explains the formulas.
#pragma once

#include <cmath>
#include <limits>

#include "blocks.hpp"

// Row `size` becomes scale v, and `dots` its inner products with the rows up to itself.
template <class T>
void stage(const Team& team, Rows<T> rows, Size size, const T* v, double scale, Host<T>* dots) {
    Partials<Host<T>> sums(team, size + 1);
    team.pass([&](int piece, Size at, Size length) {
        assign<T>(rows[size] + at, length, {{scale, v + at}});
        add_dots(rows.from(0, at), size + 1, rows[size] + at, length, sums[piece]);
    });
    sums.total(size + 1, dots);
}

// Adds the coordinates of the staged row, which stands for a vector `length` times as long.
// Returns whether the row has joined the basis.
template <class T>
bool absorb(const Team& team, Rows<T> rows, Size size, Host<T>* dots, double length, Host<T>* coordinates) {
    constexpr double eps = std::numeric_limits<Real<T>>::epsilon();
    Partials<Host<T>> sums(team, size + 1);
    for (int attempt = 0; attempt < 2; ++attempt) {
        const double square = std::real(dots[size]);
        double old = 0;
        for (Size i = 0; i < size; ++i) coordinates[i] += length * dots[i], old += std::norm(dots[i]);
        if (attempt && old <= std::pow(eps, 1.4) * square && std::abs(square - 1) <= std::pow(eps, 0.7))
            break;
        if (!(square > 0) || size == team.n || (attempt && old > square / 2)) return false;
        const double beta = std::sqrt(std::max(square - old, eps * square));
        const bool is_last = attempt || old < square / 2;
        for (Size i = 0; i < size; ++i) dots[i] /= -beta;
        dots[size] = 1 / beta;
        team.pass([&](int piece, Size at, Size count) {
            combine(rows.from(0, at), dots, size + 1, count, rows[size] + at);
            if (!is_last) add_dots(rows.from(0, at), size + 1, rows[size] + at, count, sums[piece]);
        });
        length *= beta;
        if (is_last) break;
        sums.total(size + 1, dots);
    }
    coordinates[size] = length;
    return true;
}
