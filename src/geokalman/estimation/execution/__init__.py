"""How the estimators run, not what they compute: lanes, threads, segments, parts and Dask."""
