// Inner products and weighted sums on one block, in any of the four dtypes.
#pragma once

#include <complex>
#include <cstring>
#include <type_traits>
#include <vector>

#include "team.hpp"

template <class T>
struct RealOf {
    using type = T;
};
template <class R>
struct RealOf<std::complex<R>> {
    using type = R;
};
template <class T>
using Real = typename RealOf<T>::type;
template <class T>
constexpr bool is_complex = !std::is_same_v<T, Real<T>>;
template <class T>
constexpr Size PARTS = is_complex<T> ? 2 : 1;
// Small matrices are in double precision.
template <class T>
using Host = std::conditional_t<is_complex<T>, std::complex<double>, double>;

inline double conjugate(double x) { return x; }
inline std::complex<double> conjugate(std::complex<double> z) { return std::conj(z); }

// std::complex's own product checks for NaN.
template <class T>
INLINE T times(T a, T b) {
    if constexpr (is_complex<T>)
        return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
    else
        return a * b;
}

template <class T>
const Real<T>* reals(const T* p) {
    return reinterpret_cast<const Real<T>*>(p);
}
template <class T>
Real<T>* reals(T* p) {
    return reinterpret_cast<Real<T>*>(p);
}

// Room for one block, left unset.
template <class T>
struct Scratch {
    alignas(64) Real<T> parts[BLOCK * PARTS<T>];
    T* data() { return reinterpret_cast<T*>(parts); }
};

// Rows of one matrix. `[k]` gives a row, as it does for an array of pointers.
template <class T>
struct Rows {
    T* data;
    Size stride;
    T* operator[](Size k) const { return data + k * stride; }
    Rows from(Size row, Size column = 0) const { return {data + row * stride + column, stride}; }
};

// sums[k] += rows[k]^H v
template <class T, class List>
void add_dots(const List& rows, Size count, const T* v, Size length, Host<T>* sums) {
    using R = Real<T>;
    Scratch<T> turned;
    if constexpr (is_complex<T>)
        for (Size i = 0; i < length; ++i) turned.data()[i] = {v[i].imag(), -v[i].real()};
    for (Size first = 0; first < count; first += 4) {
        const int size = int(std::min<Size>(4, count - first));
        const R* group[4];
        double part[4];
        for (int k = 0; k < size; ++k) group[k] = reals(rows[first + k]);
        loops<R>().dots(group, size, reals(v), length * PARTS<T>, part);
        for (int k = 0; k < size; ++k) sums[first + k] += part[k];
        if constexpr (is_complex<T>) {
            loops<R>().dots(group, size, turned.parts, length * 2, part);
            for (int k = 0; k < size; ++k) sums[first + k] += Host<T>(0, part[k]);
        }
    }
}

template <class T>
void add_dot(const T* u, const T* v, Size length, Host<T>& sum) {
    add_dots(&u, 1, v, length, &sum);
}

// The sum of the rows with the real or the imaginary parts of the weights, from the last row to the first.
template <class T, class List>
void sum_part(const List& rows, const Host<T>* weights, int part, Size count, Size length, Real<T>* out) {
    using R = Real<T>;
    for (Size left = count; left > 0;) {
        const R* group[5] = {out};
        R w[5] = {1};
        int size = left < count;
        for (; size < 5 && left > 0; ++size) {
            group[size] = reals(rows[--left]);
            w[size] = R(reals(weights + left)[part]);
        }
        loops<R>().sum(group, w, size, length * PARTS<T>, out);
    }
}

// out = re + i im
template <class T>
void join(const Real<T>* re, const Real<T>* im, Size length, T* out) {
    for (Size i = 0; i < length; ++i) out[i] = {re[2 * i] - im[2 * i + 1], re[2 * i + 1] + im[2 * i]};
}

// out = sum of weights[k] rows[k]. It may be one of the last five rows.
template <class T, class List>
void combine(const List& rows, const Host<T>* weights, Size count, Size length, T* out) {
    if constexpr (is_complex<T>) {
        if (std::any_of(weights, weights + count, [](Host<T> w) { return w.imag() != 0; })) {
            Scratch<T> re, im;
            sum_part<T>(rows, weights, 0, count, length, re.parts);
            sum_part<T>(rows, weights, 1, count, length, im.parts);
            return join(re.parts, im.parts, length, out);
        }
    }
    sum_part<T>(rows, weights, 0, count, length, reals(out));
}

template <class T>
struct Term {
    Host<T> weight;
    const T* row;
};

// `combine` for up to five terms. Those of weight 0 are not read, but for the first.
template <class T>
void assign(T* out, Size length, std::initializer_list<Term<T>> terms) {
    const T* rows[5];
    Host<T> weights[5];
    Size count = 0;
    for (const auto& term : terms)
        if (!count || term.weight != 0.0) rows[count] = term.row, weights[count++] = term.weight;
    combine(rows, weights, count, length, out);
}

template <class T>
void multiply(const T* diagonal, const T* v, Size length, T* out) {
    for (Size i = 0; i < length; ++i) out[i] = times(diagonal[i], v[i]);
}

// Sums that each piece adds to on its own, and that are then added up in a fixed order.
template <class H>
class Partials {
public:
    Partials(const Team& team, Size most) : stride(most + 8), pieces(team.pieces), data(stride * pieces) {}
    H* operator[](int piece) { return data.data() + piece * stride; }

    // Also clears them.
    void total(Size count, H* out) {
        std::fill(out, out + count, H(0));
        for (int piece = 0; piece < pieces; ++piece)
            for (Size k = 0; k < count; ++k) out[k] += (*this)[piece][k], (*this)[piece][k] = 0;
    }

private:
    Size stride;  // which keeps pieces off each other's cache lines
    int pieces;
    std::vector<H> data;
};
