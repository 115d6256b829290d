"""Name the variables and axes of an export, and build ArviZ's container from them.

xarray keeps the names of variables and of dimensions in one table. It turns a variable that is
named like a dimension into labels, and pads with NaN where one dimension has two lengths. It says
nothing in either case, so both are refused here.
"""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from hmckit.validate import require_extra
from hmckit.version import __version__

Group: TypeAlias = dict[str, np.ndarray]
Dims: TypeAlias = dict[str, list[Any]]  # the names of each variable's axes; None is unnamed

SAMPLE_DIMS = ["chain", "draw"]
_RENAME_ADVICE = "Rename it in the model, or with result.map before to_arviz."


def exported_name(name: str) -> str:
    """The name with "." for each "/", which netCDF and `DataTree` would read as a path."""
    return name.replace("/", ".")


def require_distinct(names: Iterable[str]) -> None:
    """Refuse two variables that would be exported under one name."""
    seen = set()
    for name in map(exported_name, names):
        if name in seen:
            raise ValueError(
                f"Two variables would both be exported as {name!r}, since ArviZ has no nesting and "
                f'a "/" becomes ".". One of them would be lost. {_RENAME_ADVICE}'
            )
        seen.add(name)


def checked_dims(dims: Any, groups: dict[str, Group]) -> Dims:
    """The user's `dims`, without any leading chain and draw, under the groups' own names."""
    if dims is None:
        return {}
    if not isinstance(dims, Mapping):
        raise TypeError(f"dims must be a dict from a variable's name to its axes', not {dims!r}.")

    # A log likelihood lacks the last axes of a multivariate observation, so the variable's rank
    # is the largest that it has in any group.
    ranks: dict[str, int] = {}
    for title, group in groups.items():
        if title == "sample_stats":
            continue
        for name, values in group.items():
            rank = values.ndim - len(leading_dims(title))
            ranks[name] = max(rank, ranks.get(name, 0))

    checked = {}
    for name, rank in ranks.items():
        given = dims.get(name, dims.get(exported_name(name)))
        if given is None:
            continue
        axes = _without_sample_dims(name, given)
        if len(axes) > rank:
            raise ValueError(
                f"dims gives {name!r} the dimensions {axes}, but it has {rank} besides chain and "
                "draw. Give one name for each of its own axes."
            )
        checked[name] = axes
    return checked


def leading_dims(title: str) -> list[str]:
    """The dimensions that every variable of the group with this title begins with."""
    return [] if title.endswith("_data") else SAMPLE_DIMS


def axis_names(name: str, rank: int, dims: Dims) -> list[str]:
    """A name for each of a variable's own axes. Those that `dims` lacks get ArviZ's default."""
    given = list(dims.get(name, ()))[:rank]
    given += [None] * (rank - len(given))
    names = []
    for axis, dimension in enumerate(given):
        # ArviZ 1 numbers the unnamed axes, where ArviZ 0 numbers all the axes.
        number = given[:axis].count(None) if _uses_data_tree() else axis
        names.append(f"{name}_dim_{number}" if dimension is None else dimension)
    return names


def from_groups(
    groups: dict[str, Group], coords: dict[str, Any], dims: Dims, keep_names: bool = False
) -> Any:
    """An `InferenceData` or a `DataTree`, whichever the installed ArviZ works with.

    Args:
        groups: The variables of each group, by its title.
        coords: Labels for each named dimension.
        dims: For each variable, the names of its axes after chain and draw.
        keep_names: Leave any "/" in the names until they are saved, if the container allows it.
    """
    datasets = {}
    for title, group in groups.items():
        if group:
            # A statistic must not take the dimensions of a variable that is also called "energy".
            own_dims = {} if title == "sample_stats" else dims
            datasets[title] = _dataset(title, group, coords, own_dims)

    if _uses_data_tree():
        renamed = {title: _with_exported_names(x) for title, x in datasets.items()}
        return require_extra("xarray").DataTree.from_dict(renamed)
    data = require_extra("arviz").InferenceData(**datasets)
    if not any(map(_renamings, datasets.values())):
        return data
    if not keep_names:
        return data.map(_with_exported_names)
    data.to_netcdf = partial(_save_with_exported_names, data)
    return data


def _uses_data_tree() -> bool:
    return not require_extra("arviz").__version__.startswith("0.")


def _without_sample_dims(name: str, given: Any) -> list[Any]:
    """ArviZ lets a list of dimensions begin with chain and draw, or with draw alone."""
    axes = [given] if isinstance(given, str) else list(given)
    for dimension in SAMPLE_DIMS:
        if axes[:1] == [dimension]:
            del axes[0]
    if any(dimension in axes for dimension in SAMPLE_DIMS):
        raise ValueError(
            f"dims gives {name!r} the dimensions {given}, but its first axes are chain and draw, "
            "in that order, and no other axis can have those names. List the other axes only."
        )
    return axes


def _dataset(title: str, group: Group, coords: dict[str, Any], dims: Dims) -> Any:
    """One group as an xarray `Dataset`."""
    leading = leading_dims(title)
    axes = {
        name: leading + axis_names(name, values.ndim - len(leading), dims)
        for name, values in group.items()
    }
    require_distinct(group)
    _require_names_apart(title, axes)
    _require_one_length(group, axes, coords)

    # The axes are all named, so ArviZ need not warn that more chains than draws may be a mix-up.
    options: dict[str, Any] = {"default_dims": []}
    if _uses_data_tree():
        options = {"sample_dims": leading, "check_conventions": False}
    attrs = {"inference_library": "hmckit", "inference_library_version": __version__}
    make_dataset = require_extra("arviz").dict_to_dataset
    dataset = make_dataset(group, coords=coords, dims=axes, attrs=attrs, **options)

    # ArviZ 0 gives a number an axis. PyMC would take that for new data, and draw from the prior.
    numbers = [name for name, values in group.items() if values.ndim == 0]
    added_axes = [axis for name in numbers for axis in dataset[name].dims]
    return dataset.squeeze(added_axes, drop=True)


def _require_names_apart(title: str, axes: dict[str, list[str]]) -> None:
    """Refuse a variable that is named like a dimension of its group."""
    owners = {exported_name(str(axis)): name for name in axes for axis in axes[name]}
    for name in axes:
        owner = owners.get(exported_name(name))
        if owner is None:
            continue
        advice = f"Name that dimension otherwise, with dims={{{owner!r}: [...]}}."
        if name in SAMPLE_DIMS:
            advice = _RENAME_ADVICE
        raise ValueError(
            f"The variable {name!r} has the name of a dimension, so ArviZ would drop it from "
            f"{title}. {advice}"
        )


def _require_one_length(group: Group, axes: dict[str, list[str]], coords: dict[str, Any]) -> None:
    """Refuse a dimension whose length differs between variables, or from that of its labels."""
    first_seen: dict[str, tuple[int, str]] = {}
    for name, values in group.items():
        for axis, length in zip(axes[name], values.shape, strict=True):
            if axis in coords:
                first_seen.setdefault(axis, (len(coords[axis]), "coords"))
            expected, where = first_seen.setdefault(axis, (length, repr(name)))
            if length != expected:
                raise ValueError(
                    f"The dimension {axis!r} has the length {length} in {name!r}, but {expected} "
                    f"in {where}. In dims and coords, give each dimension one length."
                )


def _renamings(dataset: Any) -> dict[str, str]:
    """The exported name of each variable and dimension that has a "/"."""
    return {name: exported_name(name) for name in dataset.variables if "/" in str(name)}


def _with_exported_names(dataset: Any) -> Any:
    return dataset.rename(_renamings(dataset))


def _save_with_exported_names(data: Any, *arguments: Any, **options: Any) -> Any:
    """`InferenceData.to_netcdf`, for one whose names still have a "/"."""
    return type(data).to_netcdf(data.map(_with_exported_names), *arguments, **options)
