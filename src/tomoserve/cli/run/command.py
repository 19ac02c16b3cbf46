"""`tomoserve run`."""

from collections.abc import Mapping
from pathlib import Path

from tomoserve.cli.run.arguments import Outputs, group_inputs
from tomoserve.cli.run.progress import Display
from tomoserve.spec.job import Job


def run(
    job: Job,
    sources: Mapping[str, list[Path]],
    outputs: Outputs,
    *,
    server: str | None,
    quiet: bool,
) -> None:
    """Run `job` on `sources`, here or on `server`, and write `outputs`."""
    inputs = group_inputs(sources, job)
    # Ids in a job file, as an earlier report holds them, give way to the paths on the command line.
    job = job.model_copy(update={"inputs": {}})
    with Display(quiet=quiet) as display:
        if server is None:
            from tomoserve.cli.run import local

            report, offered = local.run(job, inputs, outputs, display)
        else:
            from tomoserve.cli.run import remote
            from tomoserve.client import Client

            with Client(server) as client:
                report, offered = remote.run(client, job, inputs, outputs, display)
        outputs.write_report(report)
        display.summarise()
        absent = {name: path for name, path in outputs.further.items() if name not in offered}
        for path in outputs.paths():
            if path not in absent.values():
                display.say(f"Wrote {path}")
    outputs.check_offered(offered)
