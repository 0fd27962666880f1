"""`kcor synth`."""

from pathlib import Path
from typing import Annotated

import typer

from ...core import limits


def synth(
    people: Annotated[
        int, typer.Option(metavar="N", min=1, max=limits.MAX_PEOPLE, help="How many people.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv or .csv.gz file.")],
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Seed of the random numbers.")] = 0,
    effect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LEVEL=FACTOR@FROM:TO",
            help="In these weeks, multiply the hazard of those who have LEVEL doses (0 to 2) "
            "in week 2021-24. Repeatable. Default: no effect.",
        ),
    ] = None,
) -> None:
    """Write a synthetic registry in the Czech layout, with a known effect or none.

    \b
    Examples:
      kcor synth --people 1000000 --out people.csv
      kcor synth --people 1000000 --out harm.csv.gz --effect 2=1.2@2021-40:2022-20
      kcor run people.csv --preset czech --enroll 2021-24 --wave none --out out
    """
    from ...simulation.synthetic.registry import Effect, write_registry

    rows = write_registry(out, people, seed, [Effect.parse(text) for text in effect or []])
    print(f"Wrote {out}: {people:,} people in {rows:,} rows.")
