"""Reading the files that users bring: grids and tables of profiles."""
