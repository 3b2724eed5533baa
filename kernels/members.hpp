// The dense formulas of aaa_array/_batch/algebra.py. Members run along the rows, and are taken a few at a
// time.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <type_traits>

#include "simd.hpp"

constexpr Size MOST_UNKNOWNS = 16;

// One number of each of a few members, in the 16 bytes that every processor has instructions for.
// The number of unknowns is known to the compiler if N is not 0.
template <class T, Size N>
struct Members {
    typedef T V __attribute__((vector_size(16)));
    static constexpr Size LANES = 16 / sizeof(T);
    using Vector = V[N ? N : MOST_UNKNOWNS];
    using Matrix = Vector[N ? N : MOST_UNKNOWNS];  // by columns

    std::conditional_t<N == 0, Size, std::integral_constant<Size, N>> n;
    Size count, first = 0;

    V get(const T* rows, Size row = 0) const {
        V v{};
        if (first + LANES <= count)
            std::memcpy(&v, rows + row * count + first, sizeof(V));
        else
            std::memcpy(&v, rows + row * count + first, (count - first) * sizeof(T));
        return v;
    }

    void set(T* rows, Size row, V v) const {
        if (first + LANES <= count)
            std::memcpy(rows + row * count + first, &v, sizeof(V));
        else
            std::memcpy(rows + row * count + first, &v, (count - first) * sizeof(T));
    }

    void get(const T* rows, Vector& v, Size column = 0) const {
        for (Size i = 0; i < n; ++i) v[i] = get(rows, column * n + i);
    }

    void get(const T* rows, Matrix& a) const {
        for (Size j = 0; j < n; ++j) get(rows, a[j], j);
    }

    static V root(V v) {
        for (Size k = 0; k < LANES; ++k) v[k] = std::sqrt(v[k]);
        return v;
    }

    template <class Mask>
    static bool any(Mask mask) {
        for (Size k = 0; k < LANES; ++k)
            if (mask[k]) return true;
        return false;
    }

    static V finite(V v) { return v - v == 0 ? v : V{}; }
    static V least(V a, V b) { return a < b || a != a ? a : b; }

    V dot(const Vector& u, const Vector& v) const {
        V sum{};
        for (Size i = 0; i < n; ++i) sum += u[i] * v[i];
        return sum;
    }

    V norm(const Vector& v) const { return root(dot(v, v)); }

    void multiply(const Matrix& a, const Vector& v, Vector& out) const {
        for (Size i = 0; i < n; ++i) {
            out[i] = V{};
            for (Size j = 0; j < n; ++j) out[i] += a[j][i] * v[j];
        }
    }

    void invert(const T* widths, const T* changes, T* inverse, T repeat_below, T least_new) const {
        Matrix u, q;
        Vector weights;
        get(changes, q);
        for (Size j = 0; j < n; ++j) {
            for (Size i = 0; i < n; ++i) u[j][i] = V{} + T(i == j);
            const V whole = norm(q[j]);
            V length = whole;
            for (int attempt = 0; j && attempt < 2; ++attempt) {
                const auto needs = length < repeat_below * whole;
                if (attempt && !any(needs)) break;
                for (Size k = 0; k < j; ++k) weights[k] = dot(q[k], q[j]);
                for (Size k = 0; k < j; ++k) {
                    const V weight = attempt ? (needs ? weights[k] : V{}) : weights[k];
                    for (Size i = 0; i < n; ++i) u[j][i] -= weight * u[k][i], q[j][i] -= weight * q[k][i];
                }
                length = norm(q[j]);
            }
            const V scale = finite(length > least_new * whole ? 1 / length : V{});
            for (Size i = 0; i < n; ++i) u[j][i] *= scale, q[j][i] *= scale;
        }
        for (Size i = 0; i < n; ++i)
            for (Size j = 0; j < n; ++j) {
                V sum{};
                for (Size k = i; k < n; ++k) sum += u[k][i] * q[k][j];
                set(inverse, j * n + i, get(widths, i) * sum);
            }
    }

    void dogleg(const T* widths, const T* changes, const T* inverse, const T* slopes, const T* residuals,
                const T* radii, T* steps, T* lengths, T* lefts) const {
        Matrix a;
        Vector g, full, newton;
        get(inverse, a), get(residuals, g), multiply(a, g, full);
        for (Size i = 0; i < n; ++i) full[i] = -full[i], newton[i] = full[i] * get(slopes, i);
        const V length = norm(newton), radius = get(radii);
        V left{};
        if (const auto is_cut = length > radius; any(is_cut)) {
            Vector down, way, image, leg;
            get(changes, a);
            for (Size j = 0; j < n; ++j) {
                const V unit = finite(1 / (get(widths, j) * get(slopes, j)));
                down[j] = dot(a[j], g) * unit, way[j] = down[j] * unit;
            }
            multiply(a, way, image);
            const V size = norm(down), ratio = size / norm(image);
            const V corner = finite(least(ratio * ratio, radius / size));
            for (Size i = 0; i < n; ++i) leg[i] = newton[i] + corner * down[i], g[i] -= corner * image[i];
            const V along = -corner * dot(down, leg), spare = radius * radius - corner * size * corner * size;
            const V room = spare < 0 ? V{} : spare;
            const V share = finite(room / (root(along * along + dot(leg, leg) * room) + along));
            for (Size i = 0; i < n; ++i)
                full[i] =
                    is_cut ? share * full[i] - (1 - share) * corner * (way[i] * get(widths, i)) : full[i];
            left = is_cut ? (1 - share) * norm(g) : left;
        }
        for (Size i = 0; i < n; ++i) set(steps, i, full[i]);
        set(lengths, 0, least(length, radius)), set(lefts, 0, left);
    }

    void broyden(const T* slopes, T* inverse, const T* steps, const T* changes, const T* is_sound) const {
        Matrix c;
        Vector s, y, test, image;
        get(inverse, c), get(steps, s), get(changes, y), multiply(c, y, image);
        for (Size i = 0; i < n; ++i) test[i] = s[i] * get(slopes, i) * get(slopes, i);
        const V scale = get(is_sound) / dot(test, image);
        for (Size i = 0; i < n; ++i) s[i] = finite((s[i] - image[i]) * scale);
        for (Size j = 0; j < n; ++j) {
            const V weight = finite(dot(c[j], test));
            for (Size i = 0; i < n; ++i) set(inverse, j * n + i, c[j][i] + s[i] * weight);
        }
    }
};
