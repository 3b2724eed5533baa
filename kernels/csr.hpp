// CSR matrices with 32-bit indices, as the preconditioners hold them, and the product of two.
#pragma once

#include <cstdint>
#include <utility>
#include <vector>

#include "blocks.hpp"

using Index = int32_t;

// What a preconditioner's entries are rounded to.
template <class T>
using Single = std::conditional_t<is_complex<T>, std::complex<float>, float>;

template <class T>
INLINE T conjugated(T z) {
    if constexpr (is_complex<T>)
        return {z.real(), -z.imag()};
    else
        return z;
}

// With a const T it is read, and otherwise written, up to `room` entries.
template <class T>
struct Csr {
    using I = std::conditional_t<std::is_const_v<T>, const Index, Index>;
    Size rows, room;
    I *starts, *columns;
    T* values;

    // `even` less row i times v. Two sums hide the latency of a long row. The last entry comes in last, since
    // in a sweep it waits for the row before.
    template <class U>
    INLINE U less_row(U even, Size i, const U* v) const {
        Index p = starts[i];
        const Index end = starts[i + 1];
        if (end - p > 4) {
            U odd = 0;
            for (; p + 2 < end; p += 2) {
                even -= times(U(values[p]), v[columns[p]]);
                odd -= times(U(values[p + 1]), v[columns[p + 1]]);
            }
            even += odd;
        }
        for (; p < end; ++p) even -= times(U(values[p]), v[columns[p]]);
        return even;
    }

    // v += weight times column i of the adjoint.
    template <class U>
    INLINE void scatter(Size i, U weight, U* v) const {
        for (Index p = starts[i], end = starts[i + 1]; p < end; ++p)
            v[columns[p]] += times(conjugated(U(values[p])), weight);
    }
};

// Adds up one row of a product. The rows of B are short and uneven, so their terms are first copied into one
// list, eight at a time. That list is then summed with no branch to mispredict.
template <class T>
class RowSum {
public:
    explicit RowSum(Size width) : slots(width + 1), spare(Index(width)) {}

    // Adds `weight` times the entries from `begin` to `end` of B. New columns are appended at `out`.
    INLINE void add(const Csr<const T>& b, Index begin, Index end, T weight, Index row, Index*& out) {
        for (Size p = begin; p < end; p += GROUP) {
            const Size count = std::min<Size>(GROUP, end - p);
            const auto copy = [&](Size length) __attribute__((always_inline)) {
                T values[GROUP];
                for (Size k = 0; k < length; ++k) values[k] = times(weight, b.values[p + k]);
                std::memcpy(columns + listed, b.columns + p, length * sizeof(Index));
                std::memcpy(terms + listed, values, length * sizeof(T));
            };
            p + GROUP <= b.room ? copy(GROUP) : copy(count);
            if ((listed += count) >= ROOM) flush(row, out);
        }
    }

    INLINE void flush(Index row, Index*& out) {
        std::fill_n(columns + listed, 4, spare);
        slots[spare].row = row;
        for (Size first = 0; first < listed; first += 4) {
            Index at[4];
            bool is_new[4];
            std::memcpy(at, columns + first, sizeof(at));
            for (int k = 0; k < 4; ++k) {
                Slot& slot = slots[at[k]];
                is_new[k] = slot.row != row, slot.row = row, slot.sum += terms[first + k];
            }
            for (int k = 0; k < 4; ++k) *out = at[k], out += is_new[k];
        }
        listed = 0;
    }

    INLINE T take(Index column) { return std::exchange(slots[column].sum, T(0)); }

private:
    static constexpr Size GROUP = 8, ROOM = 256;
    struct Slot {
        T sum = 0;
        Index row = -1;
    };
    std::vector<Slot> slots;  // the last takes the padding
    Index spare, columns[ROOM + 2 * GROUP];
    T terms[ROOM + 2 * GROUP] = {};
    Size listed = 0;
};

// A B by Gustavson's method, with unsorted columns. Returns the multiplications; or -1, soon after they
// exceed `most_work` or there may be no room for a row.
template <class T>
INLINE Size multiply(const Csr<const T>& a, const Csr<const T>& b, Size width, double most_work,
                     const Csr<T>& out) {
    RowSum<T> sum(width);
    Size work = out.starts[0] = 0;
    for (Index row = 0; row < a.rows; ++row) {
        if (out.starts[row] + width >= out.room) return -1;
        Index* next = out.columns + out.starts[row];
        for (Size p = a.starts[row], last = a.starts[row + 1]; p < last; ++p) {
            const Index begin = b.starts[a.columns[p]], end = b.starts[a.columns[p] + 1];
            work += end - begin;
            if (a.values[p] != T(0)) sum.add(b, begin, end, a.values[p], row, next);
        }
        sum.flush(row, next);
        if (work > most_work) return -1;
        const Index end = out.starts[row + 1] = Index(next - out.columns);
        for (Size p = out.starts[row]; p < end; ++p) out.values[p] = sum.take(out.columns[p]);
    }
    return work;
}
