"""The kernels that come with the library."""
