"""The column of choices: the file, the signals' roles, and the fit."""

import time
from pathlib import Path

from nicegui import events, ui

from parsid._workflow._overview import Overview
from parsid._workflow._recipe import METHODS
from parsid.app._bench import Changed, Workbench
from parsid.app._options import ask_fitting, ask_reading, spelt
from parsid.app._widgets import FIELD, box, button, choice, follow, heading, hint, section

_METHODS = {
    "auto": "Tries linear models of every order, and keeps the simplest that explains the data.",
    "process": "Gain, time constants and dead time. The one for a step test.",
    "nonlinear": "Linear dynamics with curves, as of a valve or a tank. Takes longer.",
}
_DROP = """<script>
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
    event.preventDefault();
    const [file] = event.dataTransfer.files;
    if (file) getElement(%d).$refs.qRef.addFiles([file]);
});
</script>"""


def sidebar(bench: Workbench) -> None:
    """Add the column."""
    with box("choices"):
        heading("Data")
        _openers(bench)
        section(bench, Changed.FILE, lambda: _signals(bench, bench.record) if bench.record else None)
    with box("fitting"):
        _recipe(bench)
        section(bench, Changed.FILE | Changed.ACTIVITY, lambda: _action(bench))


def _openers(bench: Workbench) -> None:
    async def received(event: events.UploadEventArguments) -> None:
        upload.reset()
        await bench.open_upload(event.file.name, event.file.save)

    upload = ui.upload(on_upload=received, auto_upload=True).classes("hidden")
    upload.on("failed", upload.reset, args=[])
    ui.add_body_html(_DROP % upload.id)
    with box("line"):
        opener = button("Open a file").classes("grow")
        # A browser opens its file dialog only from within the click itself.
        opener.on("click", js_handler=f"() => getElement({upload.id}).$refs.qRef.pickFiles()")
        sample = button("Simulated example", bench.open_example)
    follow(
        bench, Changed.ACTIVITY, lambda: [each.set_enabled(not bench.activity) for each in (opener, sample)]
    )


def _signals(bench: Workbench, record: Overview) -> None:
    facts = record.facts
    size = "Each signal has its own times"
    if facts["runs"]:
        runs = f" in {len(facts['runs'])} runs" * (len(facts["runs"]) > 1)
        step = f"every {facts['dt']:.4g} {facts['time_unit']}" if facts["dt"] else "sample time not known"
        size = f"{facts['samples']:,} samples{runs}, {step}"
    with ui.element():
        ui.label(Path(record.file.name).name).classes("subheading")
        hint(size)
        button("Reading options", lambda: ask_reading(bench, record.file, record.choices), look="flat dense")
    heading("Inputs and outputs")
    toggles = []
    for k, signal in enumerate(record.signals):
        with box("line role").props("role=group") as row:
            row.props["aria-label"] = signal.name
            ui.label(signal.name).classes("grow")
            roles = {"input": "Input", "output": "Output"}
            toggles.append(choice(roles, _role(bench, k), lambda event, k=k: assign(k, event.value)))
            toggles[-1].props("clearable")
    hint("Guessed from the signals: check them. Click a role again to leave its signal out.")

    def assign(signal: int, role: str | None) -> None:
        if role != _role(bench, signal):
            bench.assign(signal, role)

    with box("section"):
        follow(bench, Changed.ROLES, lambda: [t.set_value(_role(bench, k)) for k, t in enumerate(toggles)])


def _role(bench: Workbench, signal: int) -> str | None:
    return "input" if signal in bench.inputs else "output" if signal in bench.outputs else None


def _recipe(bench: Workbench) -> None:
    """Add the choice of method. It is updated in place, since a redraw would close its open list."""

    def choose(method: str) -> None:
        if method != bench.recipe.method:
            bench.revise(method=method)

    def update() -> None:
        holder.visible, method.value = bench.record is not None, bench.recipe.method

    def explain() -> None:
        if bench.recipe.method in _METHODS:
            hint(_METHODS[bench.recipe.method])
        if given := spelt(bench.recipe):
            hint(f"With {given}")

    with box("section") as holder:
        heading("Model")
        with box("line"):
            method = ui.select(list(METHODS), label="Method").classes("grow")
            method.props(f"{FIELD} options-dense").on_value_change(lambda event: choose(event.value))
            button("Options", lambda: ask_fitting(bench))
        section(bench, Changed.RECIPE, explain)
        follow(bench, Changed.FILE | Changed.RECIPE, update)


def _action(bench: Workbench) -> None:
    if (activity := bench.activity) is None:
        if bench.record:
            button("Fit", bench.fit, look="unelevated")
        return

    def tick() -> None:
        title.text = f"{activity.title}, {time.monotonic() - activity.began:.0f} s"
        stage.text = activity.stage[:1].upper() + activity.stage[1:]
        bar.value = activity.share or 0.0
        if bar.props.get("indeterminate") != (unknown := not activity.share):
            bar.props["indeterminate"] = unknown

    with box("line"):
        with box("grow").props("role=status"):
            title, stage = ui.label(), hint("")
        button("Cancel", bench.cancel)
    bar = ui.linear_progress(show_value=False, size="6px").props("rounded")
    tick()
    ui.timer(0.25, tick)
