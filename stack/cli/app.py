"""The table of commands."""

import typer

from stack.cli import bench, files, flying, testing

app = typer.Typer(
    help="Fly a Crazyflie swarm behind a Matrix Control Barrier Function filter.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

for command in (
    flying.run,
    flying.sim,
    flying.check,
    flying.monitor,
    flying.land,
    flying.stop,
    flying.missions,
    flying.simlab,
    testing.drill,
    testing.stress,
    testing.regress,
    testing.replay,
    files.report,
    files.export,
    files.repair,
    files.calibrate,
    files.init,
):
    app.command()(command)
app.command("import")(files.import_lab)
app.add_typer(bench.app, name="bench")
