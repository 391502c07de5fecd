"""Readers of array files: NumPy, MATLAB, HDF5, NetCDF and Zarr."""
