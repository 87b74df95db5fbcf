"""The options that commands share."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import _files as _io

if TYPE_CHECKING:
    from anndata import AnnData


def option(text: str, *flags: str, **settings: Any) -> Any:
    """Describe an option."""
    return typer.Option(*flags, help=text, **settings)


Data = Annotated[
    Path,
    typer.Argument(
        help="An h5ad, zarr, rds, h5mu or loom file, Cell Ranger's output, a sample sheet, or a "
        "CSV or TSV of cells by features."
    ),
]
Fitted = Annotated[Path, typer.Argument(help="What the fit command wrote.")]
FitsTimeKey = Annotated[
    str | None, option("The column that says when each cell was sampled. By default the fit's.")
]
Chance = Annotated[float | None, option("How far cells diffuse, relative to the default.", min=0)]
ClusterKey = Annotated[
    str | None,
    option("A column of cell types. By default that of stored fates, or they are found."),
]
GeneSymbols = Annotated[str | None, option("The column of var with the genes' names.")]
Baseline = Annotated[str | None, option("A sampled time. Tests the change since then.")]
Obsm = Annotated[str | None, option("A table in obsm whose columns stand for the genes.")]
Table = Annotated[Path, option("The table to write.", "--output", "-o")]
Figure = Annotated[Path | None, option("A figure to write.")]
Key = Annotated[str, option("The name of the fit.")]
Quiet = Annotated[bool, option("Show only warnings and errors.", "--quiet", "-q")]


@dataclass(frozen=True)
class Fitting:
    """How DATA is read and fitted. Each field is an option."""

    times: Annotated[
        list[str] | None, option("The time of a label. Repeat for each.", metavar="LABEL=NUMBER")
    ] = None
    use_rep: Annotated[str | None, option("The entry of obsm in which cells move, or X.")] = None
    layer: Annotated[str | None, option("The layer that holds the expression.")] = None
    normalize: Annotated[
        bool | None,
        option(
            "Treat the values as counts, or take them as they are. By default a guess.",
            "--normalize/--no-normalize",
            show_default=False,
        ),
    ] = None
    condition_key: Annotated[
        str | None, option("A column of conditions, each with its own motion.")
    ] = None
    replicate_key: Annotated[
        str | None, option("A column of biological replicates, the units of tests.")
    ] = None
    covariate: Annotated[
        list[str] | None, option("A column, such as batch, to take out. Repeat for each.")
    ] = None
    clone_key: Annotated[str | None, option("A column of clones.")] = None
    type_key: Annotated[str | None, option("The column of the types in --transition.")] = None
    transition: Annotated[
        list[str] | None,
        option("What a type may become. Repeat for each; 'A=' makes A final.", metavar="FROM=TO"),
    ] = None
    growth: Annotated[bool, option("Learn relative growth and death.", "--growth")] = False
    growth_prior: Annotated[str | None, option("A column of growth rates to start from.")] = None
    seed: Annotated[int | None, option("The seed. By default 0, or a stored fit's.", min=0)] = None
    device: Annotated[
        str | None, option("Where torch trains, such as cuda. By default the CPU.")
    ] = None
    metadata: Annotated[
        list[str] | None, option("A numeric column of a table that is no feature. Repeat for each.")
    ] = None
    encoding: Annotated[str | None, option("The encoding of a table, such as cp1250.")] = None
    decimal: Annotated[str | None, option("The decimal mark of a table: '.' or ','.")] = None

    def read(self, data: Path, time_key: str | None, *labels: str | None, backed: bool) -> AnnData:
        """Read DATA. In a table, the columns that options name, and `labels`, are no features."""
        named = (self.condition_key, self.replicate_key, self.clone_key, self.type_key)
        listed = [*(self.metadata or []), *(self.covariate or [])]
        columns = [*listed, *filter(None, [*named, self.growth_prior, *labels])]
        return _io.read(data, time_key, columns, self.encoding, self.decimal, backed=backed)

    @staticmethod
    def from_sheet(adata: AnnData) -> dict[str, Any]:
        """Return the arguments that a sample sheet gives by the names of its columns."""
        columns = adata.uns.get("sample_sheet", {}).get("columns", [])
        varied = (name for name in columns if name in adata.obs and adata.obs[name].nunique() > 1)
        names = {f"{name.lower()}_key": name for name in varied}
        return {key: names[key] for key in ("condition_key", "replicate_key") if key in names}

    def arguments(self, **others: Any) -> dict[str, Any]:
        """Return the arguments of `tl.fit` that were given. The rest keep their defaults."""
        names = ("use_rep", "layer", "normalize", "condition_key", "replicate_key", "clone_key")
        options = {name: getattr(self, name) for name in names} | {
            "times": self._times(),
            "covariates": self.covariate or None,
            "transitions": self._transitions(),
            "growth": self.growth_prior or self.growth or None,
            "rng": self.seed,
        }
        return {name: value for name, value in (options | others).items() if value is not None}

    def _times(self) -> dict[str, float] | None:
        try:
            pairs = (text.rsplit("=", 1) for text in self.times or [])
            return {label: float(time) for label, time in pairs} or None
        except ValueError:
            raise ValueError("--times takes LABEL=NUMBER, for example --times early=0.") from None

    def _transitions(self) -> tuple[str, dict[str, list[str]]] | None:
        if self.type_key is None and not self.transition:
            return None
        if not (self.type_key and self.transition and all("=" in t for t in self.transition)):
            raise ValueError(
                "Known transitions need both options, for example --type-key cell_type "
                "--transition progenitor=A --transition progenitor=B."
            )
        table: dict[str, list[str]] = {}
        for source, target in (text.split("=", 1) for text in self.transition):
            table.setdefault(source, []).extend(filter(None, [target]))
        return self.type_key, table


def with_fitting(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `Fitting` in the place of a command's parameter `fitting`."""
    own, shared = (inspect.signature(f, eval_str=True).parameters for f in (command, Fitting))
    hints = inspect.get_annotations(Fitting, eval_str=True)
    expanded = [
        part.replace(kind=part.KEYWORD_ONLY, annotation=hints.get(part.name, part.annotation))
        for name, parameter in own.items()
        for part in (shared.values() if name == "fitting" else [parameter])
    ]

    @wraps(command)
    def run(**given: Any) -> None:
        command(fitting=Fitting(**{name: given.pop(name) for name in shared}), **given)

    run.__dict__["__signature__"] = inspect.Signature(expanded)
    run.__annotations__ = {part.name: part.annotation for part in expanded}
    return run
