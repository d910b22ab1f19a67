"""The public names and signatures. At a release: `python tests/interface.py > tests/stored/interface-VERSION.json`."""

import dataclasses
import enum
import inspect
import json

import jspsa


def parameters(function):
    """Each as `inspect` prints it, without its type; `*` marks where the keywords begin."""
    listed = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    count = sum(p.kind < p.KEYWORD_ONLY for p in listed)
    return [*map(str, listed[:count]), "*", *map(str, listed[count:])]


def describe(thing, name):
    """Pairs of a dotted name and its parameters, its value if it is a code, or None."""
    if inspect.ismodule(thing):
        inner = {key: getattr(thing, key) for key in [*thing.__all__, *["qiskit"] * (thing is jspsa)]}
    elif inspect.isclass(thing):
        own = [base for base in thing.__mro__ if base.__module__.startswith("jspsa")]
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        keys = [key for base in own for key in [*vars(base), *fields] if not key.startswith("_")]
        inner = {key: inspect.getattr_static(thing, key, None) for key in keys} | getattr(thing, "__members__", {})
        if not fields and "__init__" in vars(thing):
            inner["__init__"] = thing.__init__
    else:
        function = thing.__func__ if isinstance(thing, classmethod | staticmethod) else thing
        value = int(thing) if isinstance(thing, enum.IntEnum) else None
        yield name, parameters(function) if inspect.isfunction(function) else value
        return
    for key, value in inner.items():
        yield from describe(value, f"{name}.{key}")


if __name__ == "__main__":
    entries = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in sorted(describe(jspsa, "jspsa")))
    print("{\n" + ",\n".join(entries) + "\n}")
