// The passes of aaa_array/_vectors/rows.py.
#pragma once

#include "blocks.hpp"

// out[j, k] = left[k]^H right[j]
template <class T>
void gram(int threads, Size n, Rows<T> left, Size count, Rows<T> right, Size others, Host<T>* out) {
    const Team team(threads, n, double(count) * others);
    Partials<Host<T>> sums(team, count * others);
    team.pass([&](int piece, Size start, Size length) {
        for (Size j = 0; j < others; ++j)
            add_dots(left.from(0, start), count, right[j] + start, length, sums[piece] + j * count);
    });
    sums.total(count * others, out);
}

// out = weights @ rows, and a copy of it unless that is null.
template <class T>
void weighted_sum(const Team& team, Rows<T> rows, const Host<T>* weights, Size count, T* out, T* copy) {
    team.pass([&](int, Size start, Size length) {
        combine(rows.from(0, start), weights, count, length, out + start);
        if (copy) std::copy_n(out + start, length, copy + start);
    });
}

constexpr Size MOST_MIXED = 96;

// out = weights @ rows, where the two may overlap. `weights` is `made` by `used`, at most MOST_MIXED.
template <class T>
void mix(int threads, Size n, Rows<T> rows, Size used, const Host<T>* weights, Size made, Rows<T> out) {
    using R = Real<T>;
    // A strip of every row is packed into the cache. A complex sum is two real ones.
    constexpr Size STRIDE = 512 / sizeof(R), STRIP = STRIDE / PARTS<T>, GROUP = 4 / PARTS<T>;
    std::vector<R> split((made * PARTS<T> + 3) * used);
    for (Size m = 0; m < made * PARTS<T>; ++m)
        for (Size k = 0; k < used; ++k)
            split[m * used + k] = R(reals(weights + m / PARTS<T> * used + k)[m % PARTS<T>]);
    const Team team(threads, n, used * (1 + made / 4.0));
    team.pass([&](int, Size start, Size length) {
        alignas(64) R packed[MOST_MIXED * STRIDE], sums[4 * STRIDE];
        for (Size at = start; at < start + length; at += STRIP) {
            const Size size = std::min(STRIP, start + length - at), parts = size * PARTS<T>;
            for (Size k = 0; k < used; ++k) {
                std::copy_n(reals(rows[k] + at), parts, packed + k * STRIDE);
                std::fill(packed + k * STRIDE + parts, packed + (k + 1) * STRIDE, R(0));
            }
            for (Size m = 0; m < made; m += GROUP) {
                // The next strip is fetched during the arithmetic: the rows are too many for the hardware.
                for (Size k = m * used / made; k < std::min(used, (m + GROUP) * used / made); ++k)
                    for (Size ahead = at + STRIP; ahead < std::min(n, at + 2 * STRIP);
                         ahead += 64 / sizeof(T))
                        __builtin_prefetch(rows[k] + ahead, 0, 2);
                loops<R>().sums(packed, split.data() + m * PARTS<T> * used, used, parts, STRIDE, sums);
                for (Size g = 0; g < std::min(GROUP, made - m); ++g) {
                    const R* sum = sums + g * PARTS<T> * STRIDE;
                    if constexpr (is_complex<T>)
                        join(sum, sum + STRIDE, size, out[m + g] + at);
                    else
                        std::copy_n(sum, size, out[m + g] + at);
                }
            }
        }
    });
}
