import typer

from .bbob import bbob
from .bbob_in_jax import bbob_in_jax
from .bench.command import bench
from .compilers.command import compilers
from .control.command import control
from .costly import costly
from .device.command import device
from .families.command import families
from .fitting import fitting
from .papers.reproduce import reproduce
from .picture import picture
from .solving import solving
from .suites.command import suites
from .sweeps import sweeps

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)
app.command()(solving)
app.command()(fitting)
app.command()(bench)
app.command()(compilers)
app.command()(device)
app.command()(control)
app.command()(bbob)
app.command()(bbob_in_jax)
app.command()(suites)
app.command()(families)
app.command()(costly)
app.command()(sweeps)
app.command()(reproduce)
app.command()(picture)


@app.callback()
def _root() -> None:
    """Benchmarks, and the papers' experiments."""


if __name__ == "__main__":
    app(prog_name="python -m experiments")
