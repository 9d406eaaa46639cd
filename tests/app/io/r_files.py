"""Write R's serialisation, version 3, as "R Internals" lays it down."""

import struct


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def text(value):
    return ints(0x40009, len(value)) + value.encode()


def pairs(*values, **tagged):
    links = [ints(2) + value for value in values]
    links += [ints(0x402, 1) + text(tag.replace("_", ".")) + value for tag, value in tagged.items()]
    return b"".join(links) + ints(254)


_KINDS = {int: (13, ints), float: (14, struct.Struct(">d").pack), str: (16, text), bytes: (19, bytes)}


def vector(values, **attributes):
    """A list of bytes is a list of objects."""
    code, pack = _KINDS[type(values[0])]
    flags = code | 0x200 * bool(attributes) | 0x100 * ("class" in attributes)
    return (
        ints(flags, len(values)) + b"".join(map(pack, values)) + (pairs(**attributes) if attributes else b"")
    )


def _compact(name, code, state):
    return ints(238) + pairs(ints(1) + text(name), ints(1) + text("base"), vector([code])) + state + ints(254)


def deferred_strings(numbers):
    return _compact("deferred_string", 16, ints(2) + numbers + vector([0]))


def sequence(length, start, step):
    return _compact("compact_intseq", 13, vector([float(length), float(start), float(step)]))


def matrix(rows=None, columns=None):
    names = [rows or vector(["g1", "g2"]), columns or vector(["a", "b", "c", "d"])]
    return vector([at + 0.5 for at in range(8)], dim=vector([2, 4]), dimnames=vector(names))


def frame(rows, **columns):
    about = {"names": vector(list(columns)), "class": vector(["data.frame"]), "row_names": vector(rows)}
    return vector(list(columns.values()), **about)


def s4(name, **slots):
    return ints(25 | 0x300) + pairs(**slots, **{"class": vector([name])})


def write(path, value):
    header = b"RDX3\n" * (path.suffix == ".rda") + b"X\n" + ints(3, 0x40202, 0x30500, 5) + b"UTF-8"
    path.write_bytes(header + value)
    return path
