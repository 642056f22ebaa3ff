"""Checks the identities on seeded random analyses, and prints the failures and a table. Exits with 1 if any fails."""

import argparse
import functools
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from identities import running
from identities.keys import KEYS


def parse_arguments():
    """Return the command line's options."""
    parser = argparse.ArgumentParser(prog="python -m identities", description=__doc__)
    parser.add_argument("--analyses", type=int, default=1000, help="how many random analyses")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--each", type=int, default=running.IDENTITIES_AN_ANALYSIS, help="identities an analysis")
    parser.add_argument("--only", choices=running.IDENTITIES, metavar="IDENTITY", help="check this one alone")
    parser.add_argument("--reduce", action="store_true", help="with --only: make each failing analysis plainer")
    parser.add_argument("--keys", choices=("alone", "pairs"), help="go through every key, or every pair of keys")
    parser.add_argument("--processes", type=int, default=2)
    return parser.parse_args()


def print_table(checks):
    """Print how many checks each identity had, and how many failed."""
    made = Counter(check.name for check in checks)
    failed = Counter(check.name for check in checks if check.failure)
    print(f"\n{'identity':<50}{'checks':>8}{'failures':>10}")
    for name in sorted(made):
        print(f"{name:<50}{made[name]:>8}{failed[name]:>10}")
    print(f"{'all':<50}{made.total():>8}{failed.total():>10}")


def main():
    """Run the checks that the command line asks for, and return the exit code."""
    arguments = parse_arguments()
    if arguments.keys:
        task = functools.partial(running.check_key_number, beside_all=arguments.keys == "pairs")
        numbers = range(len(KEYS))
    else:
        task = functools.partial(running.check_analysis, number=arguments.each, only=arguments.only)
        if arguments.reduce:
            task = functools.partial(running.reduced_failure, arguments.only)
        numbers = range(arguments.first_seed, arguments.first_seed + arguments.analyses)
    checks = []
    with ProcessPoolExecutor(arguments.processes) as pool:
        for new_checks in pool.map(task, numbers):
            checks += new_checks
            if failures := running.failures(new_checks):
                print(failures, flush=True)
    print_table(checks)
    return int(any(check.failure for check in checks))


if __name__ == "__main__":
    sys.exit(main())
