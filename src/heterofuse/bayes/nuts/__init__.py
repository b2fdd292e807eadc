"""NUTS on the posterior of ``to_pymc``, in coordinates where it is close to a standard normal."""
