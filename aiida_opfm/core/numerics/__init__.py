"""Linear algebra, the minimiser, threads and limits: nothing here knows of crystals."""
