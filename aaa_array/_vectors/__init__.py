"""Long vectors and matrices: the only layer that knows a library, a device or MPI."""
