// The product with a CSR matrix, a block of rows at a time, so that other work can follow in the cache.
#pragma once

#include <cstdint>

#include "blocks.hpp"

// The rows of A R v for one width of indices. Gather instructions are slower than plain loads.
template <class T, class I, bool IsScaled>
struct RowSums {
    const I *starts, *columns;
    const T *values, *scales, *v;

    INLINE T entry(Size p) const {
        return IsScaled ? times(scales[columns[p]], v[columns[p]]) : v[columns[p]];
    }
    INLINE T term(Size p) const { return times(values[p], entry(p)); }

    // A run of rows that have this many entries each, as a stencil's do.
    template <int Count>
    INLINE void run(Size& row, Size& p, Size length, T* out) const {
        do {
            T sum = term(p);
            for (int k = 1; k < Count; ++k) sum += term(p + k);
            out[row++] = sum, p += Count;
        } while (row < length && starts[row + 1] == p + Count);
    }

    INLINE T long_row(Size& p, Size end) const {
        T sum = 0;
        if constexpr (!is_complex<T>) {
            using Pair = Lanes<T, 2 * sizeof(T)>;
            typename Pair::Vector low = {}, high = {};
            for (; p + 4 <= end; p += 4) {
                low += Pair::at(values + p)->all * typename Pair::Vector{entry(p), entry(p + 1)};
                high += Pair::at(values + p + 2)->all * typename Pair::Vector{entry(p + 2), entry(p + 3)};
            }
            low += high;
            sum = low[0] + low[1];
        }
        for (; p < end; ++p) sum += term(p);
        return sum;
    }

    INLINE void all(Size length, T* out) const {
        for (Size row = 0, p = starts[0]; row < length;) {
            const Size end = starts[row + 1];
            switch (is_complex<T> ? 0 : end - p) {
                case 1:
                    run<1>(row, p, length, out);
                    break;
                case 2:
                    run<2>(row, p, length, out);
                    break;
                case 3:
                    run<3>(row, p, length, out);
                    break;
                case 4:
                    run<4>(row, p, length, out);
                    break;
                case 5:
                    run<5>(row, p, length, out);
                    break;
                case 6:
                    run<6>(row, p, length, out);
                    break;
                case 7:
                    run<7>(row, p, length, out);
                    break;
                default:
                    out[row++] = long_row(p, end);
            }
        }
    }

    static void baseline(RowSums self, Size length, T* out) { self.all(length, out); }
    WITH_AVX2 static void avx2(RowSums self, Size length, T* out) { self.all(length, out); }
};

// L A R with diagonal L and R, which may be null. aaa_array/_vectors/matrices.py has checked the indices.
template <class T>
struct Sparse {
    const void *starts, *columns;
    bool is_wide;  // the indices have 64 bits
    const T *values, *left, *right;
    double per_row;

    void rows(const T* v, Size start, Size length, T* out) const {
        if (is_wide)
            right ? product<int64_t, true>(v, start, length, out)
                  : product<int64_t, false>(v, start, length, out);
        else
            right ? product<int32_t, true>(v, start, length, out)
                  : product<int32_t, false>(v, start, length, out);
        if (left) multiply(left + start, out, length, out);
    }

    template <class I, bool IsScaled>
    void product(const T* v, Size start, Size length, T* out) const {
        using Sums = RowSums<T, I, IsScaled>;
        const Sums sums{static_cast<const I*>(starts) + start, static_cast<const I*>(columns), values, right,
                        v};
        (level ? Sums::avx2 : Sums::baseline)(sums, length, out);
    }
};

// Where an update gets J v from: a product that the caller has made, or a matrix and a polynomial in it.
template <class T>
struct Source {
    const T* given = nullptr;
    Sparse<T> matrix{};
    const Host<T>* steps = nullptr;  // of aaa_array/_vectors/polynomial.py, three numbers each
    Size degree = 0;
    Rows<T> work{};  // two rows, with a polynomial

    double weight() const { return given ? 1 : (2 * matrix.per_row + 2) * std::max<Size>(degree, 1); }

    // out = scale J v. `then(piece, start, length)` follows on each block of it.
    template <class Then>
    void apply(const Team& team, const T* v, double scale, T* out, Then then) const {
        const T *y = v, *before = v;
        for (Size k = 0; k + 1 < degree; ++k) {
            const Host<T>* step = steps + 3 * k;
            T* next = work[k % 2];
            team.pass([&](int, Size start, Size length) {
                Scratch<T> image;
                matrix.rows(y, start, length, image.data());
                assign<T>(next + start, length,
                          {{step[0], image.data()}, {step[1], y + start}, {step[2], before + start}});
            });
            before = y, y = next;
        }
        team.pass([&](int piece, Size start, Size length) {
            T* w = out + start;
            if (!given) matrix.rows(y, start, length, w);
            if (degree) {
                const Host<T>* step = steps + 3 * (degree - 1);
                assign<T>(w, length,
                          {{-scale * step[0], w},
                           {-scale * step[1], y + start},
                           {-scale * step[2], before + start},
                           {scale, v + start}});
            } else if (given || scale != 1) {
                assign<T>(w, length, {{scale, given ? given + start : w}});
            }
            then(piece, start, length);
        });
    }
};
