"""Simulated CSV files, and the ``parsid`` command that reads them."""

import sys

import numpy as np

import parsid

COLUMNS = ("-u", "u", "-y", "y")


def write_record(path, samples, seed):
    """Write time, input and output of a random third-order plant with 10% output noise."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal(samples)
    y = parsid.plants.random_system(3, seed=seed).simulate(u).ravel()
    y = y + 0.1 * y.std() * rng.standard_normal(samples)
    table = np.column_stack([0.1 * np.arange(samples), u, y])
    np.savetxt(path, table, fmt=["%.1f", "%.6g", "%.6g"], delimiter=",", header="time,u,y", comments="")


def command(*words):
    """Return the command line that runs ``parsid`` on such files."""
    return [sys.executable, "-m", "parsid", *map(str, words), *COLUMNS]
