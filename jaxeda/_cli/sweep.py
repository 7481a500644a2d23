"""`jaxeda sweep`, `jaxeda report` and `jaxeda export`."""

import shlex
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import jax
from typer import Argument, Option

from .._base import checks
from .cache import keep_compiled_programs
from .setup import use_every_core

_ROWS_SHOWN = 200


def sweep(
    spec: Annotated[Path, Argument(help="A TOML file.")],
    out: Annotated[
        Path | None, Option("--out", "-o", help="The folder to fill, resume or extend.")
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print cells, compilations and memory only.")
    ] = False,
    csv: Annotated[bool, Option("--csv", help="Also write results.csv.")] = False,
    progress: Annotated[bool, Option(help="A progress bar on standard error.")] = True,
    distributed: Annotated[
        bool, Option("--distributed", help="Join the other hosts of a Slurm or similar job.")
    ] = False,
    coordinator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Also connect through jax.distributed.")
    ] = None,
    processes: Annotated[int | None, Option(min=1, help="Or give the number of processes")] = None,
    process_id: Annotated[int | None, Option(min=0, help="and this one's, from 0.")] = None,
    bind_address: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Where process 0 listens, if not at --coordinator."),
    ] = None,
) -> None:
    """Run every algorithm of a spec on every problem.

    Under Slurm and Open MPI no port is opened, and a node's i-th task gets the i-th GPU it sees.
    If each task sees one GPU, as with --gpus-per-task=1, drop --gpu-bind=none and export
    JAX_LOCAL_DEVICE_IDS=0. For CPUs only, start one task per node, and give --cpus-per-task to both
    sbatch and srun. --dry-run says how much memory to ask for.

    With --processes, each process uses all its local devices. Only a TPU pod, another scheduler or
    --coordinator needs a port, which has no authentication. Process 0 listens at the first that
    is given of --bind-address, JAX_COORDINATOR_BIND_ADDRESS and --coordinator, so 127.0.0.1:1234
    stays on loopback. With none of them it listens on every interface, unless
    JAX_COORDINATOR_ADDRESS is a loopback address. If a host's name resolves to loopback on the host
    itself, no other can reach it; process 0 then warns, and --bind-address '[::]:1234' opens every
    interface.

    SIGTERM stops a process at once, and the part in progress is lost. A process that has done its
    share waits for the others, however slow they are. Each rewrites a file under heartbeats/ every
    two seconds. When that vanishes, or stays the same for two minutes, the sweep ends with an
    error, and the same command does the rest. JAX has a check of its own, which may end the job
    sooner.

    Locks may be local to each host, as on NFS mounted with nolock. The sweep works there, but a
    second sweep on the same folder is refused only if the two share a host.
    """
    from .. import sweep as sweeps
    from ..sweep._cluster import Place, from_scheduler, join
    from ..sweep._runner import complete

    if out is None and not dry_run:
        raise ValueError("give a folder for the results with --out, or use --dry-run")
    shown, out = out, out and out.absolute()  # The user's file may change the working folder.
    use_every_core()
    if out is None or dry_run:
        plan = sweeps.plan(spec, out)
        _print_table(plan.cells)
        print(plan)
        return
    keep_compiled_programs()
    place = None
    if (processes is None) != (process_id is None) or not (
        processes or distributed or not coordinator
    ):
        raise ValueError("--processes and --process-id go together, and --coordinator needs both")
    if processes is not None and process_id is not None and coordinator is None:
        place = Place(checks.integer("--process-id", process_id, 0, processes - 1), processes)
    elif distributed and coordinator is None:
        place = from_scheduler()
    if place is None and (distributed or coordinator):
        join(coordinator, processes, process_id, bind_address)
    elif bind_address is not None and not distributed:
        raise ValueError("--bind-address needs --coordinator or --distributed")
    cells = complete(spec, out, progress, place)
    if (place.process if place else jax.process_index()) == 0:
        if csv:
            sweeps.to_csv(sweeps.read(out), out / "results.csv")
        _mention_old_csv(out, out)
        runs = sum(cell.task.runs for cell in cells)
        print(
            f"{runs:,} runs in {len(cells):,} cells are in {shown}; see them with `jaxeda report`"
        )


def report(
    folder: Annotated[Path, Argument(help="A sweep's folder.")],
    out: Annotated[
        Path | None, Option("--out", "-o", help="Where to write; the same folder by default.")
    ] = None,
    csv: Annotated[bool, Option("--csv", help="Also write results.csv.")] = False,
) -> None:
    """Print a sweep's summary, and write an HTML page and Markdown and LaTeX tables."""
    from .. import sweep as sweeps
    from ..sweep._report import remarks, verdict

    out = folder if out is None else out
    summary, table = sweeps.report(folder, out), sweeps.read(folder)
    if note := remarks(table):
        print(note, end="\n\n")
    if len(ranks := sweeps.mean_ranks(table)) > 1:
        print(verdict(ranks), end="\n\n")
    _print_table(summary)
    if csv:
        sweeps.to_csv(table, out / "results.csv")
    _mention_old_csv(folder, out)
    print(f"The page is {out / 'report.html'}; its tables are beside it as .md and .tex")


def _mention_old_csv(folder: Path, out: Path) -> None:
    """It is not replaced unasked, since the user may have edited it."""
    table, parts = out / "results.csv", folder.glob("parts/*.parquet")
    if table.is_file() and any(part.stat().st_mtime > table.stat().st_mtime for part in parts):
        print("results.csv lacks the newer runs; pass --csv to write it again")


def export(
    folder: Annotated[Path, Argument(help="A sweep's folder.")],
    form: Annotated[
        str, Option("--format", "-f", help="coco for cocopp, or ioh for IOHanalyzer.")
    ] = "coco",
    out: Annotated[
        Path | None, Option("--out", "-o", help="Where to write; FOLDER/FORMAT by default.")
    ] = None,
) -> None:
    """Write a sweep's runs in the format of COCO or of IOHprofiler."""
    from .. import sweep as sweeps

    writers = {"coco": sweeps.to_coco, "ioh": sweeps.to_ioh}
    form = checks.one_of("format", form, writers)
    out = folder / form if out is None else out
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        folders = writers[form](folder, out)
    for warning in caught:
        print(f"jaxeda: warning: {warning.message}", file=sys.stderr)
    print(f"{out} has a folder for each algorithm setting, {len(folders):,} in all.")
    if form == "coco":
        paths = (f"./{path}" if str(path).startswith("-") else str(path) for path in folders)
        print(f"For the figures: python -m cocopp {shlex.join(paths)}")
    else:
        print("iohinspector reads it as it is, and IOHanalyzer takes it as a zip file.")


def _print_table(table: Any) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from ..sweep._tables import cells

    headings, rows, numeric = cells(table[:_ROWS_SHOWN])
    shown = Table(box=None, pad_edge=False)
    for heading, number in zip(headings, numeric, strict=True):
        shown.add_column(
            heading, justify="right" if number else "left", no_wrap=number, overflow="fold"
        )
    for row in rows:
        shown.add_row(*map(Text, row))
    Console(width=max(Console().width, 120) if Console().is_terminal else 400).print(shown)
    if len(table) > _ROWS_SHOWN:
        print(f"and {len(table) - _ROWS_SHOWN:,} more")
