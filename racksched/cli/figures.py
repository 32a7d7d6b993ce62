"""`racksched figures`: redraws the paper's evaluation into a folder."""

import argparse
from pathlib import Path

from racksched.base.output import write_files
from racksched.cli import experiment_options, options
from racksched.cli.display import print_json, progress
from racksched.errors import InputError, require_extra, unknown_name
from racksched.experiments import saving
from racksched.experiments.api import SWEEP_REQUESTS
from racksched.experiments.runners import runner
from racksched.experiments.scenario import SETTINGS
from racksched.simulator.settings import Settings


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("names", nargs="*", help="figures to draw, such as equal or tracking (all)")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="a folder (figures)")
    parser.add_argument(
        "--format", choices=saving.IMAGE_KINDS, default="png", help="of the pictures"
    )
    for key, default, meaning in (
        ("seed", Settings.seed, "of the arrivals"),
        ("requests", SWEEP_REQUESTS, "for each point; the first tenth is warm-up"),
    ):
        kind = options.checked(SETTINGS[key][1])
        parser.add_argument(f"--{key}", type=kind, default=default, help=f"{meaning} ({default})")
    experiment_options.add_picture_options(parser)
    experiment_options.add_runner_options(parser)
    options.add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    """Simulate and save each figure. Returns the exit status."""
    require_extra("numba", "simulator")
    from racksched.experiments.figures import FIGURES, SIDE_TABLES, Studio

    names = list(dict.fromkeys(name.lower() for name in args.names or FIGURES))
    for name in names:
        if name not in FIGURES:
            raise InputError(unknown_name("figure", name, FIGURES))
        saving.check_picture(args.out / f"{name}.{args.format}", named=False, force=args.force)
        for ending in SIDE_TABLES:
            saving.check_table(args.out / f"{name}{ending}", args.force)
    written = []
    with runner(args.jobs, args.cluster) as chosen:
        studio = Studio(Settings(requests=args.requests, seed=args.seed), chosen)
        for number, name in enumerate(names, 1):
            with progress(f"{name} ({number} of {len(names)})", 1) as update:
                files = studio.draw(name, update).files(name, args.format, args.xlim, args.ylim)
            write_files(args.out, files)
            written += [str(args.out / each) for each in files]
    if args.json:
        print_json({"files": written})
    else:
        print(f"wrote {len(written)} files to {args.out}")
    return 0
