"""Parts of the sentences that notes and errors are made of."""


def listing(names: list[str], most: int = 3) -> str:
    shown = [name if len(name) < 40 else f"{name[:37]}..." for name in names[:most]]
    return ", ".join([*shown, "..."] if len(names) > most else shown)
