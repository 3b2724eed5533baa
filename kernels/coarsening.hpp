// The passes over the graph of aaa_array/_preconditioners/coarsening.py, which explains them.
#pragma once

#include <cmath>

#include "csr.hpp"

// `weights`. Sets `peaks` to each row's largest coupling, and `scales` to what turns one into a weight.
inline void find_strong(const Csr<const double>& a, const Index* components, const double* signs,
                        double share, const Csr<double>& out, double* peaks, double* scales) {
    Index count = out.starts[0] = 0;
    for (Size i = 0; i < a.rows; ++i) {
        const Index own = components[i], first = count, end = own < 0 ? 0 : a.starts[i + 1];
        double peak = 0, sum = 0, strong = 0;
        for (Index p = a.starts[i]; p < end; ++p) {
            const double coupling = -signs[i] * a.values[p] * (components[a.columns[p]] == own);
            sum -= out.values[first + p - a.starts[i]] = coupling, peak = std::max(peak, coupling);
        }
        for (Index p = a.starts[i]; p < end && peak; ++p) {
            const double coupling = out.values[count] = out.values[first + p - a.starts[i]];
            const bool is_strong = coupling >= share * peak;
            out.columns[count] = a.columns[p];
            count += is_strong, strong += is_strong * coupling;
        }
        out.starts[i + 1] = count, peaks[i] = peak;
        scales[i] = peak ? 1 / (strong + std::max(sum, 0.0)) : 0;
        for (Index p = first; p < count; ++p) out.values[p] *= scales[i];
    }
}

// `aggregates`. A weight w_ij binds if w_ij left_i >= right_j. Returns the number of aggregates.
inline Index aggregate(const Csr<const double>& w, const double* left, const double* right, Index* owners) {
    std::fill(owners, owners + w.rows, -1);
    Index count = 0;
    const auto binds = [&](Size i, Index p) { return w.values[p] * left[i] >= right[w.columns[p]]; };
    for (Size i = 0; i < w.rows; ++i) {
        bool is_free = owners[i] < 0, is_bound = false;
        for (Index p = w.starts[i]; is_free && p < w.starts[i + 1]; ++p)
            if (binds(i, p)) is_bound = true, is_free = owners[w.columns[p]] < 0;
        if (!(is_free && is_bound)) continue;
        for (Index p = w.starts[i]; p < w.starts[i + 1]; ++p)
            if (binds(i, p)) owners[w.columns[p]] = count;
        owners[i] = count++;
    }
    return count;
}

// `_joined`
inline void join_strongest(const Csr<const double>& w, const Index* owners, Index* out) {
    for (Size i = 0; i < w.rows; ++i) {
        if ((out[i] = owners[i]) >= 0) continue;
        double most = 0;
        for (Index p = w.starts[i]; p < w.starts[i + 1]; ++p)
            if (owners[w.columns[p]] >= 0 && w.values[p] > most)
                most = w.values[p], out[i] = owners[w.columns[p]];
    }
}

// Ruge and Stueben's splitting. Row i of `needs` has the points that i depends on; `serves` is its transpose.
class Splitting {
public:
    enum : Index { FINE, COARSE, OPEN };

    Splitting(const Csr<const double>& needs, const Csr<const double>& serves, Index* kinds)
        : needs(needs), serves(serves), kinds(kinds), n(Index(needs.rows)) {}

    // The open point that serves most becomes coarse, and those that it serves fine. These then count twice.
    void first_pass() {
        Index most = 0;
        for (Index i = 0; i < n; ++i) most = std::max(most, serves.starts[i + 1] - serves.starts[i]);
        links.resize(Size(n) + 2 * Size(most) + 1);
        for (Index head = n; head < Index(links.size()); ++head) links[head] = {head, head, 0};
        for (Index i = 0; i < n; ++i) {
            kinds[i] = needs.starts[i] == needs.starts[i + 1] ? FINE : OPEN;
            if (kinds[i] == OPEN) enqueue(i, serves.starts[i + 1] - serves.starts[i]);
        }
        while (top >= 0) {
            const Index i = links[n + top].next;
            if (i >= n) {
                --top;
                continue;
            }
            close(i, COARSE);
            for (Index p = serves.starts[i]; p < serves.starts[i + 1]; ++p) {
                const Index j = serves.columns[p];
                if (kinds[j] == OPEN) close(j, FINE), reweigh_needs(j, 1);
            }
            reweigh_needs(i, -1);
        }
    }

    // Gives a fine point a coarse one in common with each fine point that it depends on.
    void second_pass() {
        std::vector<Index> marks(n, -1);
        for (Index i = 0; i < n; ++i) {
            if (kinds[i] != FINE) continue;
            for (Index p = needs.starts[i]; p < needs.starts[i + 1]; ++p)
                if (kinds[needs.columns[p]] == COARSE) marks[needs.columns[p]] = i;
            Index promoted = -1;
            for (Index p = needs.starts[i]; p < needs.starts[i + 1] && kinds[i] == FINE; ++p) {
                const Index j = needs.columns[p];
                const Index *begin = needs.columns + needs.starts[j],
                            *end = needs.columns + needs.starts[j + 1];
                if (kinds[j] != FINE || begin == end) continue;
                if (std::any_of(begin, end, [&](Index k) { return marks[k] == i; })) continue;
                if (promoted < 0)
                    kinds[promoted = j] = COARSE, marks[j] = i;
                else
                    kinds[promoted] = FINE, kinds[i] = COARSE;
            }
        }
    }

private:
    // A ring of the open points for each weight. Its head is at n + weight.
    struct Link {
        Index before, next, weight;
    };
    Csr<const double> needs, serves;
    Index *kinds, n, top = -1;
    std::vector<Link> links;

    void enqueue(Index i, Index weight) {
        const Index head = n + weight, last = links[head].before;
        links[i] = {last, head, weight};
        links[last].next = links[head].before = i;
        top = std::max(top, weight);
    }

    void dequeue(Index i) {
        links[links[i].before].next = links[i].next;
        links[links[i].next].before = links[i].before;
    }

    void close(Index i, Index kind) { dequeue(i), kinds[i] = kind; }

    void reweigh_needs(Index i, Index change) {
        for (Index p = needs.starts[i]; p < needs.starts[i + 1]; ++p) {
            const Index k = needs.columns[p];
            if (kinds[k] == OPEN) dequeue(k), enqueue(k, links[k].weight + change);
        }
    }
};
