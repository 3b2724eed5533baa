// The kernels of aaa_array/_preconditioners. A matrix is passed as (indptr, indices, data).

#include "binding.hpp"
#include "coarsening.hpp"
#include "triangles.hpp"

namespace {

// Of that many rows; or of as many as there are, if that is negative.
template <class T>
Csr<T> take_csr(Arguments& args, Size rows = -1) {
    using I = typename Csr<T>::I;
    Size bounds = std::max<Size>(rows, 0) + 1, room = 0;
    I* starts = args.entries<I>(bounds);
    I* columns = args.entries<I>(room);
    require(rows < 0 || bounds == rows + 1, "indptr has the wrong length");
    require(!std::is_const_v<T> || starts[bounds - 1] <= room, "indices is too short");
    return {bounds - 1, room, starts, columns, args.vector<T>(room)};
}

template <class Body>
WITH_AVX2 void with_avx2(const Body& body) {
    body();
}

// Calls `body` without the GIL. If it is INLINED, it is compiled for AVX2 too.
#define INLINED __attribute__((always_inline))
template <class Body>
PyObject* run(Body body) {
    {
        const Released released;
        level ? with_avx2(body) : body();
    }
    return none();
}

// The set-up works in double precision.
template <template <class> class Kernel>
PyObject* for_field(Arguments& args) {
    return args.dispatch([&](auto zero) { return Kernel<Host<decltype(zero)>>::call(args); });
}

// (data of A, *A, *B, width, most_work, *out) -> the work, or -1
template <class T>
struct Multiply {
    static PyObject* call(Arguments& args) {
        args.vector<const T>(0);
        const auto a = take_csr<const T>(args), b = take_csr<const T>(args);
        const Size width = args.integer();
        const double most_work = args.number();
        const auto out = take_csr<T>(args, a.rows);
        Size work;
        Py_DECREF(run([&]() INLINED { work = multiply(a, b, width, most_work, out); }));
        return PyLong_FromSsize_t(work);
    }
};

// (*A, components, signs, share, *out, peaks, scales)
PyObject* strong(Arguments& args) {
    const auto a = take_csr<const double>(args);
    const Index* components = args.vector<const Index>(a.rows);
    const double *signs = args.vector<const double>(a.rows), share = args.number();
    const auto out = take_csr<double>(args, a.rows);
    double *peaks = args.vector<double>(a.rows), *scales = args.vector<double>(a.rows);
    require(out.room >= a.starts[a.rows], "there is no room");
    return run([&] { find_strong(a, components, signs, share, out, peaks, scales); });
}

// (*W, left, right, owners) -> the number of aggregates
PyObject* aggregates(Arguments& args) {
    const auto w = take_csr<const double>(args);
    const double *left = args.vector<const double>(w.rows), *right = args.vector<const double>(w.rows);
    Index *owners = args.vector<Index>(w.rows), count;
    {
        const Released released;
        count = aggregate(w, left, right, owners);
    }
    return PyLong_FromLong(count);
}

// (*W, owners, out)
PyObject* joined(Arguments& args) {
    const auto w = take_csr<const double>(args);
    const Index* owners = args.vector<const Index>(w.rows);
    Index* out = args.vector<Index>(w.rows);
    return run([&] { join_strongest(w, owners, out); });
}

// (*W, *W^T, is_coarse)
PyObject* split(Arguments& args) {
    const auto needs = take_csr<const double>(args), serves = take_csr<const double>(args, needs.rows);
    Splitting splitting(needs, serves, args.vector<Index>(needs.rows));
    return run([&] { splitting.first_pass(), splitting.second_pass(); });
}

// (left, right, *A, is_lower, negligible, *out)
template <class T>
struct Triangle {
    static PyObject* call(Arguments& args) {
        const T *left = args.vector<const T>(args.n), *right = args.vector<const T>(args.n);
        const auto a = take_csr<const T>(args, args.n);
        const bool is_lower = args.integer();
        const double negligible = args.number();
        const auto out = take_csr<Single<T>>(args, args.n);
        require(out.room > a.starts[a.rows], "there is no room");
        return run([&] { take_triangle(a, left, right, is_lower, negligible, out); });
    }
};

// (pivots, *A, least, values)
template <class T>
struct Factorise {
    static PyObject* call(Arguments& args) {
        T* pivots = args.vector<T>(args.n);
        const auto a = take_csr<const T>(args, args.n);
        const double least = args.number();
        T* values = args.vector<T>(a.starts[a.rows]);
        return run([&] { factorise(a, least, values, pivots); });
    }
};

// The first arguments of the three sweeps: (b, x, *L, *U^H, left, right, excess or None)
template <class T>
struct Sweep {
    const T* b;
    T* x;
    Triangles<T> triangles;

    explicit Sweep(Arguments& args)
        : b(args.vector<const T>(args.n)),
          x(args.vector<T>(args.n)),
          triangles{take_csr<const Single<T>>(args, args.n), take_csr<const Single<T>>(args, args.n),
                    args.vector<const T>(args.n), args.vector<const T>(args.n),
                    args.optional<const T>(args.n)} {}
};

template <class T>
struct Solve {
    static PyObject* call(Arguments& args) {
        const Sweep<T> s(args);
        return run([&]() INLINED { s.triangles.solve(s.b, s.x); });
    }
};

// (..., work, *transfer, coarse)
template <class T, bool IsDown>
PyObject* visit(Arguments& args) {
    const Sweep<T> s(args);
    T* work = args.vector<T>(args.n);
    const auto transfer = take_csr<const Single<T>>(args);
    T* coarse = args.vector<T>(transfer.rows);
    return run([&]() INLINED {
        if (IsDown)
            s.triangles.descend(s.b, s.x, work, transfer, coarse);
        else
            s.triangles.ascend(s.b, s.x, work, transfer, coarse);
    });
}

template <class T>
struct Descend {
    static constexpr auto call = visit<T, true>;
};

template <class T>
struct Ascend {
    static constexpr auto call = visit<T, false>;
};

}  // namespace

PyMethodDef preconditioner_methods[] = {
    method<for_field<Multiply>>("multiply"),
    method<strong>("strong"),
    method<aggregates>("aggregates"),
    method<joined>("joined"),
    method<split>("split"),
    method<for_field<Triangle>>("triangle"),
    method<for_field<Factorise>>("factorise"),
    method<for_dtype<Solve>>("solve"),
    method<for_dtype<Descend>>("descend"),
    method<for_dtype<Ascend>>("ascend"),
    {},
};
