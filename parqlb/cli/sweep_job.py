"""The jobs of `parqlb-sweep --slurm` run this module, which a queued job knows by its name."""

from parqlb.cli.sweep.command import run_job

if __name__ == "__main__":
    raise SystemExit(run_job())
