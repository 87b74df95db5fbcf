"""The options that commands share."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._anndata.keys import SAMPLE_SHEET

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
Terminal = Annotated[
    list[str] | None, option("An end state among the cell types. Repeat for each.")
]
Table = Annotated[Path, option("The table to write.", "--output", "-o")]
Figure = Annotated[Path | None, option("A figure to write.")]
FigureBeside = Annotated[
    Path | None, option("The figure to write. By default a PNG beside the table.")
]
Key = Annotated[str, option("The name of the fit.")]
Quiet = Annotated[bool, option("Show only warnings and errors.", "--quiet", "-q")]


@dataclass
class Fitting:
    """How DATA is read and fitted. Each field is an option."""

    times: Annotated[
        list[str] | None, option("The time of a label. Repeat for each.", metavar="LABEL=NUMBER")
    ] = None
    use_rep: Annotated[str | None, option("The entry of obsm in which cells move, or X.")] = None
    layer: Annotated[str | None, option("The layer that holds the expression.")] = None
    assay: Annotated[
        str | None, option("The assay of an R object, or the modality of an h5mu file.")
    ] = None
    filter_cells: Annotated[
        bool | None,
        option(
            "Drop empty droplets and dying cells. By default only in a sheet's unlabelled samples.",
            "--filter-cells/--no-filter-cells",
            show_default=False,
        ),
    ] = None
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
        """Read any format of `mf.read`, or else a table of cells.

        In a table, `labels` and the columns that options name are no features. `backed` leaves an
        h5ad's matrix on disk. If the reader makes `layer` the matrix, that option is used up.
        """
        from .._io.common import Reading
        from .._io.formats import format_of
        from ._tables import read_table

        self.arguments()  # A mistyped option is refused before the wait for a large file.
        if file_format := format_of(data, self.encoding, backed=backed):
            # Where the layers are kept, the fit takes this one, and the saved file loses nothing.
            layer = self.layer if file_format.chooses_layer else None
            fitted_layer = None if layer else self.layer
            reading = Reading(self.assay, layer, self.filter_cells, self.encoding, fitted_layer)
            adata = file_format.read(data, reading)
            if layer is not None:
                self.layer = None
            return adata
        if self.assay is not None or self.filter_cells:
            raise ValueError("--assay and --filter-cells do not apply to a table of cells.")
        if time_key is None:
            raise ValueError(
                "A table needs --time-key, the column that says when each cell was sampled."
            )
        keys = [self.condition_key, self.replicate_key, self.clone_key, self.type_key]
        metadata = [*(self.metadata or []), *(self.covariate or [])]
        metadata += filter(None, [*keys, self.growth_prior, *labels])
        return read_table(data, time_key, metadata, self.encoding, self.decimal)

    @staticmethod
    def sheet_arguments(adata: AnnData) -> dict[str, Any]:
        """Return the arguments that a sample sheet gives by the names of its columns."""
        columns = adata.uns.get(SAMPLE_SHEET, {}).get("columns", [])
        # A column with one value is no design.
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
        pairs = [text.split("=", 1) for text in self.transition or []]
        if not (self.type_key and pairs and all(len(pair) == 2 for pair in pairs)):
            raise ValueError(
                "Known transitions need both options, for example --type-key cell_type "
                "--transition progenitor=A --transition progenitor=B."
            )
        table: dict[str, list[str]] = {}
        for source, target in pairs:
            targets = table.setdefault(source, [])
            if target:  # 'A=' names a type that becomes nothing else.
                targets.append(target)
        return self.type_key, table


def with_fitting(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `Fitting` in the place of a command's parameter `fitting`.

    typer reads a command's options from its signature, and has no groups of options to share.
    """
    hints = inspect.get_annotations(Fitting, eval_str=True)
    shared = [
        field.replace(kind=field.KEYWORD_ONLY, annotation=hints[name])
        for name, field in inspect.signature(Fitting).parameters.items()
    ]
    parameters = []
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        if name == "fitting":
            parameters += shared
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    @wraps(command)
    def run(**given: Any) -> None:
        fitting = Fitting(**{name: given.pop(name) for name in hints})
        command(fitting=fitting, **given)

    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
