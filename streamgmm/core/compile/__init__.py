"""How kernels are compiled and cached, and the vector and LAPACK operations that they use."""
