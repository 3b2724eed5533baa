// `Recurrence._extend` and `Lanczos.advance` of aaa_array/_factors/, which explain the formulas.
#pragma once

#include <cmath>
#include <limits>

#include "product.hpp"

struct Scalars {
    double old_beta, beta, old_cosine, old_sine, cosine, sine, old_zeta, zeta, phi;
};

template <class T>
struct Recurrence {
    using H = Host<T>;

    T *old_v, *v, *x, *w, *e, *image;
    T *r, *z;         // the residual and M v; null without an M
    const T* metric;  // M, if it is diagonal
    Scalars s;
    double scale, flat;
    bool is_pending;  // the move of x waits for the next update's pass, which also reads v

    // Stops early once the residual is `enough`. Returns false if an update was refused.
    bool extend(const Team& team, const Source<T>& source, Size count, double enough,
                std::vector<double>& norms) {
        Partials<H> sums(team, 2);
        bool is_sound = true;
        while (count-- && (is_sound = update(team, source, sums, norms)) && norms.back() > enough) {
        }
        if (is_pending) team.pass([&](int, Size start, Size length) { move(start, length); });
        return is_sound;
    }

    double unit() const { return s.beta ? 1 / s.beta : 1; }

    void move(Size at, Size length) {
        const double along = s.zeta * s.sine * unit();
        assign<T>(x + at, length, {{1, x + at}, {along, v + at}, {s.zeta * s.cosine, w + at}});
        assign<T>(e + at, length, {{s.sine * s.sine, e + at}, {-along, v + at}});
        assign<T>(w + at, length, {{-s.sine, w + at}, {s.cosine * unit(), v + at}});
    }

    bool update(const Team& team, const Source<T>& source, Partials<H>& sums, std::vector<double>& norms) {
        const double alpha = next_direction(team, source, sums);
        H square;
        sums.total(1, &square);
        if (!advance(team, sums, alpha, std::real(square))) return false;
        norms.push_back(residual_norm(sums));
        return true;
    }

    // Overwrites old_v, and returns alpha. With no M or a diagonal one, it also renews z, and leaves the
    // square of the next beta in `sums`.
    double next_direction(const Team& team, const Source<T>& source, Partials<H>& sums) {
        source.apply(team, z ? z : v, 1, image, [&](int piece, Size at, Size length) {
            const T* pair[] = {image + at, old_v + at};
            add_dots(pair, 2, (z ? z : v) + at, length, sums[piece]);
        });
        H dots[2];
        sums.total(2, dots);
        const double on_image = scale / s.beta, on_old = -s.beta / s.old_beta;
        const double alpha = std::real(on_image * dots[0] + on_old * dots[1]) / s.beta;
        team.pass([&](int piece, Size at, Size length) {
            if (is_pending) move(at, length);
            T* next = old_v + at;
            assign<T>(next, length, {{on_image, image + at}, {on_old, next}, {-alpha / s.beta, v + at}});
            if (metric) multiply(metric + at, next, length, z + at);
            if (metric || !z) add_dot<T>(next, z ? z + at : next, length, *sums[piece]);
        });
        is_pending = false;
        return alpha;
    }

    bool advance(const Team& team, Partials<H>& sums, double alpha, double square) {
        if (!rotate(alpha, std::sqrt(square))) return false;
        std::swap(v, old_v);
        is_pending = !r;
        if (r)
            team.pass([&](int piece, Size at, Size length) {
                move(at, length);
                assign<T>(r + at, length, {{s.sine * s.sine, r + at}, {s.cosine * s.phi * unit(), v + at}});
                add_dot<T>(r + at, r + at, length, *sums[piece]);
            });
        return true;
    }

    double residual_norm(Partials<H>& sums) const {
        H square = 0;
        if (r) sums.total(1, &square);
        return r ? std::sqrt(std::real(square)) : std::abs(s.phi);
    }

    bool rotate(double alpha, double next_beta) {
        const double epsilon = s.old_sine * s.beta, turned = s.old_cosine * s.beta;
        const double delta = s.cosine * turned + s.sine * alpha, pivot = s.cosine * alpha - s.sine * turned;
        const double slope = std::hypot(pivot, s.cosine * next_beta), gamma = std::hypot(pivot, next_beta);
        if (!(flat < slope && slope < std::numeric_limits<double>::infinity())) return false;
        const double sine = next_beta / gamma, zeta = -(delta * s.zeta + epsilon * s.old_zeta) / gamma;
        s = {s.beta, next_beta, s.cosine, s.sine, pivot / gamma, sine, s.zeta, zeta, -sine * s.phi};
        return true;
    }
};
