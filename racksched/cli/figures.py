import argparse
from pathlib import Path

from racksched.base.output import check_writable, write_files
from racksched.cli import options
from racksched.cli.display import print_json, progress
from racksched.cli.simulate import add_requests_option
from racksched.cli.sweep import IMAGE_KINDS, add_runner_options
from racksched.errors import InputError, require_extra, unknown_name
from racksched.experiments.runners import runner
from racksched.rackfile.kinds import integer
from racksched.simulator.settings import RANGES, Settings


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", help="figures to draw, such as equal or tracking (all)")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="a folder (figures)")
    parser.add_argument("--format", choices=IMAGE_KINDS, default="png", help="of the pictures")
    parser.add_argument(
        "--seed",
        type=options.checked(integer(*RANGES["seed"])),
        default=Settings.seed,
        help=f"of the arrivals ({Settings.seed})",
    )
    add_requests_option(parser, 500_000)
    add_runner_options(parser)
    options.add_json_option(parser)


def run(args: argparse.Namespace) -> int:
    require_extra("numba", "simulator")
    require_extra("matplotlib", "plot")
    from racksched.experiments.figures import FIGURES, Studio

    names = list(dict.fromkeys(name.lower() for name in args.names or FIGURES))
    for name in names:
        if name not in FIGURES:
            raise InputError(unknown_name("figure", name, FIGURES))
        check_writable(args.out / f"{name}.{args.format}")
    written = []
    with runner(args.jobs, args.cluster) as chosen:
        studio = Studio(Settings(requests=args.requests, seed=args.seed), chosen)
        for number, name in enumerate(names, 1):
            with progress(f"{name} ({number} of {len(names)})", 1) as update:
                files = studio.draw(name, update).files(name, args.format)
            write_files(args.out, files)
            written += [str(args.out / each) for each in files]
    if args.json:
        print_json({"files": written})
    else:
        print(f"wrote {len(written)} files to {args.out}")
    return 0
