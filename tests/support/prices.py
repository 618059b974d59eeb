import numpy as np

from wattflock_controller.feeds import Series


def prices_from(start, step_s, values, unit="USD/MWh", **extras):
    steps = np.arange(len(values), dtype=float)
    columns = start.timestamp() + step_s * steps, np.full(len(values), float(step_s)), np.array(values, float)
    extras = {name: np.array(column, float) for name, column in extras.items()}
    return Series("prices.csv", "plain table", "price", "price", unit, *columns, timezone="UTC", extras=extras)
