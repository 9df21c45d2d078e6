"""The scattering between two leads, from a sheet that is cut into slices along x."""
