// The greedy colouring of aaa_array/_problem/colouring.py.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "simd.hpp"

// Each column takes the first colour that no column sharing a row with it has. A round offers 64 colours.
inline void colour_columns(Size n, const int64_t* starts, const int64_t* rows, int64_t* colours) {
    std::fill(colours, colours + n, -1);
    for (Size first = 0, left = n; left; first += 64) {
        std::vector<uint64_t> in_row(n);
        for (Size j = 0; j < n; ++j) {
            if (colours[j] >= 0) continue;
            uint64_t taken = 0;
            for (Size p = starts[j]; p < starts[j + 1]; ++p) taken |= in_row[rows[p]];
            if (!~taken) continue;
            const int colour = __builtin_ctzll(~taken);
            for (Size p = starts[j]; p < starts[j + 1]; ++p) in_row[rows[p]] |= uint64_t(1) << colour;
            colours[j] = first + colour, --left;
        }
    }
}
