"""Describes the public interface as plain data. ``python tests/released_interface.py`` prints it, to pin a release."""

import argparse
import inspect
import json
import re
import warnings

from sklearn.base import BaseEstimator, TransformerMixin

import heterofuse as hf
from heterofuse import families, penalties
from heterofuse.cli.main import build_parser

ESTIMATORS = ["PESCA", "GSCA", "LogisticPCA", "LinearPCA", "Gifi", "ProjectionLogisticPCA"]
OUTSIDE_BASES = [BaseEstimator, TransformerMixin, ValueError, UserWarning]


def public_objects():
    objects = {name: getattr(hf, name) for name in [*hf.__all__, "write_report", "plots"]}
    for module in (families, penalties, hf.plots, hf.bayes):
        objects |= {f"{module.__name__.split('.')[1]}.{name}": getattr(module, name) for name in module.__all__}
    return objects | {"datasets.cll": hf.datasets.cll}


def parameters(function):
    """The name, kind and default of each."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else re.sub(" (at 0x|from).*>", ">", repr(p.default))]
        for p in inspect.signature(function).parameters.values()
    ]


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("heterofuse")


def signatures():
    found = {}
    for name, thing in public_objects().items():
        if inspect.isfunction(thing):
            found[name] = parameters(thing)
        elif inspect.isclass(thing):
            for member, method in inspect.getmembers(thing, inspect.isroutine):
                if is_ours(method) and callable(method) and (member == "__init__" or not member.startswith("_")):
                    found[f"{name}.{member}"] = parameters(method)
    return found


def fitted_attributes():
    """The type of each fitted attribute of each estimator."""
    table, found = hf.simulate_groups(45, 12).blocks["X"], {}
    for name in ESTIMATORS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = getattr(hf, name)(max_iter=3).fit(table)
        for attribute in dir(model):
            if attribute.endswith("_") and not attribute.startswith("_") and attribute != "fit_":
                found[f"{name}.{attribute}"] = type(getattr(model, attribute)).__name__
    return found


def flags():
    found = {}
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = {
                    "action": type(action).__name__,
                    "nargs": action.nargs,
                    "type": getattr(action.type, "__name__", None),
                    "default": None if action.default is argparse.SUPPRESS else str(action.default),
                    "required": action.required,
                    "choices": action.choices and list(action.choices),
                }
    return found


def describe():
    objects = public_objects()
    classes = [*filter(inspect.isclass, objects.values()), *OUTSIDE_BASES]
    return {
        "names": sorted(objects),
        "bases": {
            name: sorted({base.__name__ for base in classes if issubclass(thing, base) and base is not thing})
            for name, thing in objects.items()
            if inspect.isclass(thing) and not name.startswith("bayes.")
        },
        "abstract": {
            name: sorted(thing.__abstractmethods__) for name, thing in objects.items() if inspect.isabstract(thing)
        },
        "registered": [*families.FAMILIES, *penalties.PENALTIES, *penalties.SPARSITIES],
        "signatures": signatures(),
        "attributes": fitted_attributes(),
        "flags": flags(),
    }


if __name__ == "__main__":
    sections = (
        f"{json.dumps(section)}: "
        + (
            json.dumps(entries)
            if isinstance(entries, list)
            else "{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()) + "\n}"
        )
        for section, entries in describe().items()
    )
    print("{\n" + ",\n".join(sections) + "\n}")
