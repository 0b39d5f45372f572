"""NetCDF, Zarr and xarray data, on a grid or by site, read lazily."""
