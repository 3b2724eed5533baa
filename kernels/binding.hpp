// From a function of `Arguments` to an entry in the module's table.
#pragma once

#include "arguments.hpp"

inline PyObject* none() { return Py_NewRef(Py_None); }

template <template <class> class Kernel>
PyObject* for_dtype(Arguments& args) {
    return args.dispatch([&](auto zero) { return Kernel<decltype(zero)>::call(args); });
}

template <PyObject* (*Call)(Arguments&)>
PyObject* guarded(PyObject*, PyObject* const* given, Py_ssize_t count) {
    try {
        Arguments args(given, count);
        return Call(args);
    } catch (const PythonError&) {
    } catch (const std::bad_alloc&) {
        PyErr_NoMemory();
    } catch (const std::exception& error) {
        PyErr_SetString(PyExc_ValueError, error.what());
    }
    return nullptr;
}

template <PyObject* (*Call)(Arguments&)>
PyMethodDef method(const char* name) {
    return {name, reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(guarded<Call>)), METH_FASTCALL,
            nullptr};
}

extern PyMethodDef preconditioner_methods[];
