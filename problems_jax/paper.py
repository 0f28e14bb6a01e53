"""Table 1 of Molina-Pérez, Mezura-Montes, Portilla-Flores and Vega-Alvarado (2023), doi 10.13053/cys-27-1-4532 (CC BY).

Each entry is FR, SR, the mean and the standard deviation (None for the paper's NA), and how EDAIImv compares.
"""

TABLE_1: dict[tuple[str, str], tuple[float, float, float | None, float | None, str | None]] = {
    ("F1", "psomv"): (100, 0, 17.000, 0.000, "better"),
    ("F1", "edamv"): (100, 100, 13.000, 0.000, "similar"),
    ("F1", "edamv-i"): (100, 0, 17.000, 0.000, "better"),
    ("F1", "edaiimv"): (100, 100, 13.000, 0.000, None),
    ("F2", "psomv"): (100, 100, 1.000, 0.000, "similar"),
    ("F2", "edamv"): (100, 100, 1.000, 0.000, "similar"),
    ("F2", "edamv-i"): (100, 100, 1.000, 0.000, "similar"),
    ("F2", "edaiimv"): (100, 100, 1.000, 0.000, None),
    ("F3", "psomv"): (100, 24, -3.879, 0.217, "better"),
    ("F3", "edamv"): (100, 100, -4.000, 0.000, "similar"),
    ("F3", "edamv-i"): (100, 76, -3.880, 0.218, "better"),
    ("F3", "edaiimv"): (100, 100, -4.000, 0.000, None),
    ("F4", "psomv"): (100, 100, -6.000, 0.000, "similar"),
    ("F4", "edamv"): (100, 100, -6.000, 0.000, "similar"),
    ("F4", "edamv-i"): (100, 100, -6.000, 0.000, "similar"),
    ("F4", "edaiimv"): (100, 100, -6.000, 0.000, None),
    ("F5", "psomv"): (100, 0, 1.240, 0.000, "better"),
    ("F5", "edamv"): (100, 100, 0.250, 0.000, "similar"),
    ("F5", "edamv-i"): (100, 76, 0.488, 0.432, "better"),
    ("F5", "edaiimv"): (100, 100, 0.250, 0.000, None),
    ("F6", "psomv"): (100, 100, -6783.582, 0.000, "similar"),
    ("F6", "edamv"): (100, 100, -6783.582, 0.000, "similar"),
    ("F6", "edamv-i"): (100, 100, -6783.582, 0.000, "similar"),
    ("F6", "edaiimv"): (100, 100, -6783.582, 0.000, None),
    ("F7", "psomv"): (96, 0, None, None, "better"),
    ("F7", "edamv"): (100, 24, 0.895, 0.235, "better"),
    ("F7", "edamv-i"): (100, 28, 0.725, 0.361, "better"),
    ("F7", "edaiimv"): (100, 36, 0.642, 0.359, None),
    ("F8", "psomv"): (100, 0, 7222.847, 94.800, "worse"),
    ("F8", "edamv"): (92, 0, None, None, "better"),
    ("F8", "edamv-i"): (100, 0, 7971.856, 518.086, "similar"),
    ("F8", "edaiimv"): (100, 0, 7986.723, 906.139, None),
    ("F9", "psomv"): (100, 16, 7284.444, 283.224, "worse"),
    ("F9", "edamv"): (88, 0, None, None, "better"),
    ("F9", "edamv-i"): (100, 0, 8305.496, 742.746, "similar"),
    ("F9", "edaiimv"): (100, 0, 8391.061, 854.267, None),
    ("F10", "psomv"): (100, 64, 7337.332, 277.610, "worse"),
    ("F10", "edamv"): (64, 0, None, None, "better"),
    ("F10", "edamv-i"): (96, 0, None, None, "better"),
    ("F10", "edaiimv"): (100, 0, 8086.671, 641.101, None),
    ("F11", "psomv"): (100, 0, 46.280, 6.601, "better"),
    ("F11", "edamv"): (100, 0, 40.785, 5.484, "better"),
    ("F11", "edamv-i"): (100, 0, 38.119, 5.378, "similar"),
    ("F11", "edaiimv"): (100, 0, 37.822, 5.334, None),
    ("F12", "psomv"): (100, 0, 90.048, 17.975, "better"),
    ("F12", "edamv"): (100, 0, 74.500, 30.941, "better"),
    ("F12", "edamv-i"): (100, 0, 51.976, 20.146, "similar"),
    ("F12", "edaiimv"): (100, 4, 56.201, 23.594, None),
    ("F13", "psomv"): (100, 0, 8956.649, 7.448, "similar"),
    ("F13", "edamv"): (100, 0, 8943.236, 29.864, "similar"),
    ("F13", "edamv-i"): (100, 0, 8955.137, 31.467, "similar"),
    ("F13", "edaiimv"): (100, 4, 8949.792, 35.701, None),
    ("F14", "psomv"): (100, 0, 8977.707, 66.813, "better"),
    ("F14", "edamv"): (100, 48, 8963.673, 41.007, "similar"),
    ("F14", "edamv-i"): (100, 60, 8954.966, 10.181, "similar"),
    ("F14", "edaiimv"): (100, 76, 8958.233, 41.392, None),
    ("F15", "psomv"): (100, 0, 30.899, 1.203, "worse"),
    ("F15", "edamv"): (100, 0, 34.997, 3.938, "better"),
    ("F15", "edamv-i"): (100, 0, 30.580, 1.827, "similar"),
    ("F15", "edaiimv"): (100, 0, 31.639, 2.105, None),
    ("F16", "psomv"): (100, 0, 31.086, 0.001, "worse"),
    ("F16", "edamv"): (100, 0, 51.652, 23.202, "better"),
    ("F16", "edamv-i"): (100, 0, 31.598, 1.353, "similar"),
    ("F16", "edaiimv"): (100, 0, 31.636, 1.365, None),
}

# Table I of the same authors (2022), doi 10.1109/CEC55065.2022.9870338: FR and SR over 25 runs of 180,000 evaluations.
_COLUMNS_2022 = ("psomv", "edamvn", "eda-i", "eda-ii", "edamv")
_ROWS_2022 = {
    "F1": [(100, 0), (20, 16), (52, 48), (64, 64), (100, 100)],
    "F2": [(100, 100), (100, 100), (0, 0), (100, 88), (100, 100)],
    "F3": [(100, 28), (100, 4), (0, 0), (100, 72), (100, 100)],
    "F4": [(100, 100), (100, 16), (0, 0), (100, 32), (100, 100)],
    "F5": [(100, 8), (88, 4), (88, 80), (100, 52), (100, 100)],
    "F6": [(100, 100), (100, 0), (0, 0), (100, 0), (100, 100)],
    "F7": [(96, 0), (8, 0), (4, 0), (0, 0), (100, 24)],
    "F8": [(100, 0), (88, 0), (0, 0), (92, 0), (92, 0)],
    "F9": [(100, 12), (56, 0), (0, 0), (100, 0), (80, 0)],
    "F10": [(100, 60), (28, 0), (0, 0), (100, 0), (80, 0)],
    "F11": [(100, 0), (100, 0), (100, 0), (100, 0), (100, 0)],
    "F12": [(100, 0), (100, 0), (100, 0), (100, 0), (100, 0)],
}
TABLE_2022: dict[tuple[str, str], tuple[float, float]] = {
    (problem, algorithm): rates
    for problem, row in _ROWS_2022.items()
    for algorithm, rates in zip(_COLUMNS_2022, row, strict=True)
}
PAPER_RUNS = 25
