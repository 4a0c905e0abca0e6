"""``parsid demo``."""

from parsid._workflow._recipe import Recipe
from parsid._workflow._warm_up import compiling_ahead
from parsid.cli._console import progress_bar, say
from parsid.cli._groups import option_group
from parsid.cli._results import Results


@option_group("results", Results)
def command(results: Results) -> None:
    """Identify a simulated heater from a short, noisy record with gaps."""
    from parsid._workflow._fitting import fit
    from parsid.plants._heater import heater

    results.check([])
    plant, data = heater()
    say(f"Simulated plant\n{plant!r}\n\nSimulated experiment\n{data!r}\n")
    with compiling_ahead(), progress_bar() as progress:
        outcome = fit(data, Recipe(), progress)
    results.deliver(outcome)
    say("\nNext, on your own file: parsid fit run.csv -u INPUT -y OUTPUT --report report.html")
