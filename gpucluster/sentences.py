"""Parts of the sentences that notes and errors are made of."""

import math


def listing(names: list[str], most: int = 3) -> str:
    shown = [name if len(name) < 40 else f"{name[:37]}..." for name in names[:most]]
    return ", ".join([*shown, "..."] if len(names) > most else shown)


def spell_p_value(p_value: float) -> str:
    if math.isnan(p_value):
        return "not tested"
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.{3 if p_value < 0.1 else 2}f}"
