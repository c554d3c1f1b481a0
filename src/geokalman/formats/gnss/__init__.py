"""The solution files of GNSS programs and services, one module each."""
