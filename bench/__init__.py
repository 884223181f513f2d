"""Measures sixfs beside its peers. `scripts/bench` runs it; it is not part of the wheel.

`content` and `flows` invent the data, and `data` stores it in each program's format. Each of `rows` has
two sides, which `trial` times on fresh `mounts`. `report` prints the tables.
"""
