// aaa_array._vectors._kernels: for each function, take the arguments, release the GIL and call its kernel.

#include "binding.hpp"
#include "colouring.hpp"
#include "members.hpp"
#include "memory.hpp"
#include "pairs.hpp"
#include "recurrence.hpp"
#include "rows.hpp"
#include "span.hpp"

namespace {

PyObject* list_of(const std::vector<double>& values) {
    PyObject* list = PyList_New(Size(values.size()));
    for (Size i = 0; list && i < Size(values.size()); ++i)
        if (PyObject* item = PyFloat_FromDouble(values[i]))
            PyList_SetItem(list, i, item);
        else
            Py_CLEAR(list);
    return list;
}

PyObject* number_of(double x) { return PyFloat_FromDouble(x); }
PyObject* number_of(std::complex<double> z) { return PyComplex_FromDoubles(z.real(), z.imag()); }

// (u, v, threads) -> u^H v
template <class T>
struct Dot {
    static PyObject* call(Arguments& args) {
        const auto u = args.matrix<T>(1, args.n, false), v = args.matrix<T>(1, args.n, false);
        const int threads = args.threads();
        Host<T> sum = 0;
        if (args.n <= BLOCK) {
            add_dot<T>(u.data, v.data, args.n, sum);
        } else {
            const Released released;
            gram(threads, args.n, u, 1, v, 1, &sum);
        }
        return number_of(sum);
    }
};

// (left, right, out, threads)
template <class T>
struct Gram {
    static PyObject* call(Arguments& args) {
        const auto left = args.matrix<T>(0, args.n, false);
        const Size count = args.height;
        const auto right = args.matrix<T>(0, args.n, false);
        const Size others = args.height;
        Host<T>* out = args.vector<Host<T>>(count * others);
        const int threads = args.threads();
        {
            const Released released;
            gram(threads, args.n, left, count, right, others, out);
        }
        return none();
    }
};

// (rows, weights, out, copy or None, threads)
template <class T>
struct Combine {
    static PyObject* call(Arguments& args) {
        const auto rows = args.matrix<T>(1, args.n, false);
        const Size count = args.height;
        const auto* weights = args.vector<const Host<T>>(count);
        T *out = args.vector<T>(args.n), *copy = args.optional<T>(args.n);
        const int threads = args.threads();
        {
            const Released released;
            weighted_sum(Team(threads, args.n, double(count)), rows, weights, count, out, copy);
        }
        return none();
    }
};

// (rows, out, weights, threads)
template <class T>
struct Mix {
    static PyObject* call(Arguments& args) {
        const auto rows = args.matrix<T>(0, args.n, false);
        const Size used = args.height;
        const auto out = args.matrix<T>(0, args.n);
        const Size made = args.height;
        const auto* weights = args.vector<const Host<T>>(made * used);
        const int threads = args.threads();
        require(used <= MOST_MIXED, "too many rows");
        {
            const Released released;
            mix(threads, args.n, rows, used, weights, made, out);
        }
        return none();
    }
};

// (out, width, v, threads, *source). Only a plain matrix may have a width that is not its height.
template <class T>
struct Product {
    static PyObject* call(Arguments& args) {
        T* out = args.vector<T>(args.n);
        const Size width = args.integer();
        const T* v = args.vector<const T>(width);
        const int threads = args.threads();
        const auto source = args.source<T>();
        require(width == args.n || !(source.degree || source.matrix.right), "the matrix must be square");
        {
            const Released released;
            source.apply(Team(threads, args.n, source.weight()), v, 1, out, [](int, Size, Size) {});
        }
        return none();
    }
};

// The arguments are in the order of Memory._extend_compiled. Returns (squares, beta, is_careful).
template <class T>
struct Extend {
    static PyObject* call(Arguments& args) {
        using H = Host<T>;
        typename Memory<T>::State s;
        s.rows = args.matrix<T>(0, args.n);
        const Size k = s.kept = args.integer(), j = s.fresh = args.integer(), count = args.integer();
        require(count > 0 && 2 * k + j + count < args.height, "the memory has no room");
        s.hessenberg = args.matrix<H>(j + count + 1, j + count);
        s.coupling = args.matrix<H>(k, j + count);
        s.overlap = args.matrix<H>(j + count + 1, k);
        s.lift = args.matrix<H>(k, k), s.zz = args.matrix<H>(k, k);
        s.null = args.vector<H>(j + count + 1);
        s.is_careful = args.integer(), s.scale = args.number(), s.null_square = args.number();
        s.drift_limit = args.number(), s.trusted = args.number();
        const double enough = args.number();
        T* direction = args.optional<T>(args.n);
        const int threads = args.threads();
        const auto source = args.source<T>();
        std::vector<double> squares;
        double beta;
        {
            const Released released;
            const Team team(threads, args.n, count * (source.weight() + 3 * k + 2 * j + count + 4));
            beta = Memory<T>(team, s, count).extend(source, count, enough, direction, squares);
        }
        return Py_BuildValue("NdN", list_of(squares), beta, PyBool_FromLong(s.is_careful));
    }
};

// The first arguments of the next three, in the order of Recurrence._extend_compiled.
template <class T>
struct RecurrenceArguments : Recurrence<T> {
    double* scalars;
    int threads;

    explicit RecurrenceArguments(Arguments& args) : Recurrence<T>{} {
        Recurrence<T>& s = *this;
        for (T** vector : {&s.old_v, &s.v, &s.x, &s.w, &s.e, &s.image}) *vector = args.vector<T>(args.n);
        s.r = args.optional<T>(args.n), s.z = args.optional<T>(args.n),
        s.metric = args.optional<const T>(args.n);
        require(s.z || !s.metric, "M v is missing");
        scalars = args.vector<double>(sizeof(Scalars) / sizeof(double));
        std::memcpy(&s.s, scalars, sizeof(Scalars));
        s.scale = args.number(), s.flat = args.number(), threads = args.threads();
    }
    ~RecurrenceArguments() { std::memcpy(scalars, &this->s, sizeof(Scalars)); }
};

// (..., count, enough, *source) -> (norms, is_sound)
template <class T>
struct Recur {
    static PyObject* call(Arguments& args) {
        RecurrenceArguments<T> s(args);
        const Size count = args.integer();
        const double enough = args.number();
        const auto source = args.source<T>();
        std::vector<double> norms;
        bool is_sound;
        {
            const Released released;
            const Team team(s.threads, args.n, count * (source.weight() + 12));
            is_sound = s.extend(team, source, count, enough, norms);
        }
        return Py_BuildValue("NN", list_of(norms), PyBool_FromLong(is_sound));
    }
};

// (..., *source) -> alpha
template <class T>
struct NextDirection {
    static PyObject* call(Arguments& args) {
        RecurrenceArguments<T> s(args);
        const auto source = args.source<T>();
        double alpha;
        {
            const Released released;
            const Team team(s.threads, args.n, source.weight() + 6);
            Partials<Host<T>> sums(team, 2);
            alpha = s.next_direction(team, source, sums);
        }
        return number_of(alpha);
    }
};

// (..., alpha, the square of the next beta) -> [|r|], or [] if the update is refused
template <class T>
struct Advance {
    static PyObject* call(Arguments& args) {
        RecurrenceArguments<T> s(args);
        const double alpha = args.number(), square = args.number();
        std::vector<double> norms;
        {
            const Released released;
            const Team team(s.threads, args.n, 9);
            Partials<Host<T>> sums(team, 1);
            if (s.advance(team, sums, alpha, square)) norms.push_back(s.residual_norm(sums));
        }
        return list_of(norms);
    }
};

// The first arguments of `stage` and `absorb`: (rows, size, dots, threads)
template <class T>
struct SpanArguments {
    Rows<T> rows;
    Size size;
    Host<T>* dots;
    int threads;

    explicit SpanArguments(Arguments& args)
        : rows(args.matrix<T>(0, args.n)),
          size(args.integer()),
          dots(args.vector<Host<T>>(size + 1)),
          threads(args.threads()) {
        require(size < args.height, "the span has no room");
    }
};

// (..., v, scale) -> |scale v|^2
template <class T>
struct Stage {
    static PyObject* call(Arguments& args) {
        const SpanArguments<T> s(args);
        const T* v = args.vector<const T>(args.n);
        const double scale = args.number();
        {
            const Released released;
            stage(Team(s.threads, args.n, s.size + 2), s.rows, s.size, v, scale, s.dots);
        }
        return number_of(std::real(s.dots[s.size]));
    }
};

// (..., length, coordinates) -> whether the basis grew
template <class T>
struct Absorb {
    static PyObject* call(Arguments& args) {
        const SpanArguments<T> s(args);
        const double length = args.number();
        Host<T>* coordinates = args.vector<Host<T>>(s.size + 1);
        bool has_grown;
        {
            const Released released;
            has_grown =
                absorb(Team(s.threads, args.n, 2 * s.size + 2), s.rows, s.size, s.dots, length, coordinates);
        }
        return PyBool_FromLong(has_grown);
    }
};

// (s, y, ridge, beta, g, z) -> (predicted, |z|, Re z^H g)
template <class T>
struct Fit {
    static PyObject* call(Arguments& args) {
        using H = Host<T>;
        const auto s = args.matrix<H>(0, args.n, false);
        const Size room = args.height;
        const auto y = args.matrix<H>(room, args.n, false);
        const auto ridge = args.numbers();
        require(Size(ridge.size()) <= room, "there are not so many pairs");
        const Pairs<H> pairs{s, y, Size(ridge.size()), args.n, args.number()};
        const H* g = args.vector<const H>(args.n);
        H* z = args.vector<H>(args.n);
        const double predicted = pairs.fit(g, ridge.data(), z);
        double slope = 0;
        for (Size i = 0; i < args.n; ++i) slope += std::real(times(conjugate(z[i]), g[i]));
        return Py_BuildValue("ddd", predicted, length_of(z, args.n), slope);
    }
};

// (s, next, g, s_row, y_row) -> (|s|, |y|, |g|, |next|) with y = next - g. Sets the rows if the pair is
// usable.
template <class T>
struct Store {
    static PyObject* call(Arguments& args) {
        using H = Host<T>;
        const Size n = args.n;
        const H *s = args.vector<const H>(n), *next = args.vector<const H>(n), *g = args.vector<const H>(n);
        H *s_row = args.vector<H>(n), *y_row = args.vector<H>(n);
        std::vector<H> y(n);
        for (Size i = 0; i < n; ++i) y[i] = next[i] - g[i];
        const double stride = length_of(s, n), length = length_of(y.data(), n);
        if (0 < stride / length && std::isfinite(stride / length))
            for (Size i = 0; i < n; ++i) s_row[i] = s[i] / length, y_row[i] = y[i] / length;
        return Py_BuildValue("dddd", stride, length, length_of(g, n), length_of(next, n));
    }
};

// (indptr, indices, colours) of a square CSC pattern
PyObject* colour(Arguments& args) {
    Size bounds = -1, stored = -1;
    const int64_t *starts = args.indices(bounds), *rows = args.indices(stored);
    require(bounds > 0 && starts[bounds - 1] <= stored, "indices is too short");
    Size n = bounds - 1;
    int64_t* colours = args.indices(n, true);
    {
        const Released released;
        colour_columns(n, starts, rows, colours);
    }
    return none();
}

// The arguments of these three are in the order of CompiledAlgebra. Each returns what to do for a few
// members.
struct Invert {
    template <class T>
    static auto take(Arguments& args, const T* widths, Size n) {
        const T* changes = args.vector<const T>(n * n * args.n);
        T* inverse = args.vector<T>(n * n * args.n);
        const T repeat_below = T(args.number()), least_new = T(args.number());
        return [=](const auto& few) { few.invert(widths, changes, inverse, repeat_below, least_new); };
    }
};

struct Dogleg {
    template <class T>
    static auto take(Arguments& args, const T* widths, Size n) {
        const Size vector = n * args.n;
        const T *changes = args.vector<const T>(n * vector), *inverse = args.vector<const T>(n * vector);
        const T *slopes = args.vector<const T>(vector), *g = args.vector<const T>(vector);
        const T* radii = args.vector<const T>(args.n);
        T *steps = args.vector<T>(vector), *lengths = args.vector<T>(args.n), *lefts = args.vector<T>(args.n);
        return [=](const auto& few) {
            few.dogleg(widths, changes, inverse, slopes, g, radii, steps, lengths, lefts);
        };
    }
};

struct Broyden {
    template <class T>
    static auto take(Arguments& args, const T* slopes, Size n) {
        T* inverse = args.vector<T>(n * n * args.n);
        const T *s = args.vector<const T>(n * args.n), *y = args.vector<const T>(n * args.n);
        const T* is_sound = args.vector<const T>(args.n);
        return [=](const auto& few) { few.broyden(slopes, inverse, s, y, is_sound); };
    }
};

// The first argument has a row for each unknown, and a column for each member.
template <class Kernel>
PyObject* for_members(Arguments& args) {
    return args.dispatch([&](auto zero) {
        using T = decltype(zero);
        require(std::is_floating_point_v<T>, "the members must be real");
        if constexpr (std::is_floating_point_v<T>) {
            const T* first = args.matrix<T>(1, args.n, false).data;
            const Size n = args.height;
            require(n <= MOST_UNKNOWNS, "too many unknowns");
            const auto body = Kernel::take(args, first, n);
            const auto run = [&](auto few) {
                for (; few.first < few.count; few.first += few.LANES) body(few);
            };
            const Released released;
            if (n == 1) run(Members<T, 1>{{}, args.n});
            if (n == 2) run(Members<T, 2>{{}, args.n});
            if (n == 3) run(Members<T, 3>{{}, args.n});
            if (n > 3) run(Members<T, 0>{n, args.n});
        }
        return none();
    });
}

// (level or None) -> the level in use. The tests choose narrower ones.
PyObject* instructions(PyObject*, PyObject* wanted) {
    if (wanted != Py_None) {
        const long value = PyLong_AsLong(wanted);
        if (value == -1 && PyErr_Occurred()) return nullptr;
        level = int(std::clamp<long>(value, 0, widest_level()));
    }
    return PyLong_FromLong(level);
}

PyMethodDef methods[] = {
    method<for_dtype<Dot>>("dot"),
    method<for_dtype<Gram>>("gram"),
    method<for_dtype<Combine>>("combine"),
    method<for_dtype<Mix>>("mix"),
    method<for_dtype<Product>>("product"),
    method<for_dtype<Extend>>("extend"),
    method<for_dtype<Recur>>("recur"),
    method<for_dtype<NextDirection>>("next_direction"),
    method<for_dtype<Advance>>("advance"),
    method<for_dtype<Stage>>("stage"),
    method<for_dtype<Absorb>>("absorb"),
    method<for_dtype<Fit>>("fit"),
    method<for_dtype<Store>>("store"),
    method<for_members<Invert>>("invert"),
    method<for_members<Dogleg>>("dogleg"),
    method<for_members<Broyden>>("broyden"),
    method<colour>("colour"),
    {"instructions", instructions, METH_O, nullptr},
    {},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_kernels", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

// Sets the limit, unless it is negative or 0, and returns it. threadpoolctl knows the module by this name.
extern "C" [[gnu::visibility("default")]] int aaa_array_thread_limit(int limit) {
    if (limit > 0) thread_limit = limit;
    return thread_limit;
}

PyMODINIT_FUNC PyInit__kernels() {
    PyObject* module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "MOST_MIXED", MOST_MIXED)) Py_CLEAR(module);
    if (module && PyModule_AddFunctions(module, preconditioner_methods)) Py_CLEAR(module);
    return module;
}
