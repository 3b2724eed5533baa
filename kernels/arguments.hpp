// The arguments of one call from Python, checked, and held for as long as the call lasts.
#pragma once

#include <Python.h>
#include <unistd.h>

#include <stdexcept>

#include "product.hpp"

struct PythonError {};  // which is already set

template <class T>
constexpr const char* FORMAT = "";
template <>
inline constexpr const char* FORMAT<float> = "f";
template <>
inline constexpr const char* FORMAT<double> = "d";
template <>
inline constexpr const char* FORMAT<std::complex<float>> = "Zf";
template <>
inline constexpr const char* FORMAT<std::complex<double>> = "Zd";

inline void require(bool holds, const char* what) {
    if (!holds) throw std::invalid_argument(what);
}

// Other threads may run Python while this exists.
class Released {
public:
    Released() : state(PyEval_SaveThread()) {}
    Released(const Released&) = delete;

    // At exit, Python before 3.14 ends a daemon thread here by unwinding its stack (cpython#87135). Out of a
    // destructor that would abort the process, so the thread sleeps for good, as later Pythons have it do.
    ~Released() {
        try {
            PyEval_RestoreThread(state);
        } catch (...) {
            for (;;) pause();
        }
    }

private:
    PyThreadState* state;
};

// Each method takes the next argument. The first is an array, whose dtype and last extent are the call's.
class Arguments {
public:
    Size n = 0;

    Arguments(PyObject* const* given, Size count) : given(given), count(count) {}
    Arguments(const Arguments&) = delete;
    ~Arguments() {
        while (held) PyBuffer_Release(&views[--held]);
    }

    // Calls `body` with a zero of that dtype.
    template <class Body>
    PyObject* dispatch(Body body) {
        const Py_buffer& first = view(false);
        n = first.shape[first.ndim - 1], position = 0;
        if (is<double>(first)) return body(double());
        if (is<float>(first)) return body(float());
        if (is<std::complex<double>>(first)) return body(std::complex<double>());
        require(is<std::complex<float>>(first), "unknown dtype");
        return body(std::complex<float>());
    }

    double number() {
        const double value = PyFloat_AsDouble(next());
        if (value == -1 && PyErr_Occurred()) throw PythonError();
        return value;
    }

    std::vector<double> numbers() {
        PyObject* list = next();
        require(PyList_Check(list), "a list is needed");
        std::vector<double> values(PyList_Size(list));
        for (Size i = 0; i < Size(values.size()); ++i) {
            PyObject* item = PyList_GetItem(list, i);
            if (!item || ((values[i] = PyFloat_AsDouble(item)) == -1 && PyErr_Occurred()))
                throw PythonError();
        }
        return values;
    }

    Size integer() {
        const Size value = PyLong_AsSsize_t(next());
        if (value == -1 && PyErr_Occurred()) throw PythonError();
        require(value >= 0, "a count is negative");
        return value;
    }

    int threads() { return int(std::min<Size>(integer(), MOST_PIECES)); }

    bool skips_none() { return position < count && given[position] == Py_None && ++position; }

    // At least `length` entries, which is then set to their number. They are writable unless T is const.
    template <class T>
    T* entries(Size& length) {
        const Py_buffer& array = view(!std::is_const_v<T>);
        require(is<std::remove_const_t<T>>(array), "an array has the wrong dtype");
        require(array.len >= length * Size(sizeof(T)), "an array is too short");
        length = array.len / sizeof(T);
        return static_cast<T*>(array.buf);
    }

    template <class T>
    T* vector(Size length) {
        return entries<T>(length);
    }

    template <class T>
    T* optional(Size length) {
        return skips_none() ? nullptr : entries<T>(length);
    }

    // A matrix with at least these extents. Its height is then in `height`.
    template <class T>
    Rows<T> matrix(Size rows, Size columns, bool is_written = true) {
        const Py_buffer& array = view(is_written);
        const Size width = array.shape[array.ndim - 1];
        height = array.ndim == 2 ? array.shape[0] : 1;
        require(is<T>(array), "an array has the wrong dtype");
        require(height >= rows && width >= columns, "an array is too small");
        return {static_cast<T*>(array.buf), width};
    }
    Size height = 0;

    // Exactly `length` indices of 64 bits, or as many as there are if that is negative.
    int64_t* indices(Size& length, bool is_written = false) {
        const Py_buffer& array = view(is_written);
        require(is_index(array) && array.itemsize == 8, "bad type of indices");
        require(length < 0 || array.len == 8 * length, "an array has the wrong length");
        length = array.len / 8;
        return static_cast<int64_t*>(array.buf);
    }

    // Either a product, or None and then the rest of `Fused.source` in aaa_array/_vectors/compiled.py.
    template <class T>
    Source<T> source() {
        Source<T> made;
        if ((made.given = optional<const T>(n))) return made;
        const Py_buffer &starts = view(false), &columns = view(false);
        const Size bytes = starts.itemsize;
        require(is_index(starts) && is_index(columns) && columns.itemsize == bytes, "bad type of indices");
        require(starts.len == (n + 1) * bytes, "indptr has the wrong length");
        const Size stored =
            bytes == 8 ? static_cast<int64_t*>(starts.buf)[n] : static_cast<int32_t*>(starts.buf)[n];
        require(0 <= stored && stored <= columns.len / bytes, "indices is too short");
        made.matrix = {starts.buf,           columns.buf,          bytes == 8,        vector<const T>(stored),
                       optional<const T>(n), optional<const T>(n), stored / (n + 1.0)};
        if (skips_none()) return made;
        made.steps = entries<const Host<T>>(made.degree);
        made.degree /= 3;
        made.work = matrix<T>(2, n);
        return made;
    }

private:
    static constexpr int MOST_ARRAYS = 24;
    PyObject* const* given;
    Size count, position = 0;
    Py_buffer views[MOST_ARRAYS];
    int held = 0;

    static const char* format(const Py_buffer& array) {
        return array.format + std::strspn(array.format, PY_LITTLE_ENDIAN ? "@=<" : "@=>");
    }

    template <class T>
    static bool is(const Py_buffer& array) {
        if constexpr (std::is_integral_v<T>) return is_index(array) && array.itemsize == sizeof(T);
        return !std::strcmp(format(array), FORMAT<T>);
    }

    static bool is_index(const Py_buffer& array) { return std::strspn(format(array), "ilq") == 1; }

    PyObject* next() {
        require(position < count, "too few arguments");
        return given[position++];
    }

    const Py_buffer& view(bool is_written) {
        require(held < MOST_ARRAYS, "too many arrays");
        const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (is_written ? PyBUF_WRITABLE : 0);
        if (PyObject_GetBuffer(next(), &views[held], flags)) throw PythonError();
        const Py_buffer& array = views[held++];
        require(array.ndim == 1 || array.ndim == 2, "an array must have one axis or two");
        const Size alignment = *format(array) == 'Z' ? array.itemsize / 2 : array.itemsize;
        require(!array.len || reinterpret_cast<uintptr_t>(array.buf) % alignment == 0,
                "an array is not aligned");
        return array;
    }
};
