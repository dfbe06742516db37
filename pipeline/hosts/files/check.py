"""`stopwise check --against FILE`. Nothing is written."""

from collections import defaultdict
from collections.abc import Iterator

from stopwise.operators import StateError
from stopwise.operators.core import Table
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.config.monitor import Monitor
from stopwise.pipeline.config.portfolio import Experiments
from stopwise.pipeline.hosts.effects import Effect, Owner, effects_on
from stopwise.pipeline.hosts.files.state import StateFile
from stopwise.pipeline.hosts.memory import Stages
from stopwise.pipeline.stages.fold import parse_state_key
from stopwise.pipeline.stages.judge.judge import Judge
from stopwise.pipeline.views.verdicts.experiment import overall
from stopwise.pipeline.views.verdicts.held import typed
from stopwise.pipeline.views.wording.numbers import count


def against_file(config: Config, path: str) -> list[Effect]:
    saved = StateFile(path).load()
    states: dict[Owner, dict[str, bytes]] = defaultdict(dict)
    for state_key, data in saved.states.items():
        name, revision, key = parse_state_key(state_key)
        states[name, revision][key] = data

    def changes(monitor: Monitor) -> str:
        table, found = Table(monitor.method, monitor.meaning), ""
        for data in states[monitor.name, monitor.revision].values():
            row, _, changed = table.load_adjusted(data)
            found = "; ".join(changed.values()) or found
            table.remove(row)
        return found

    effects = list(effects_on(config, {owner: len(own) for owner, own in states.items()}, changes, "is kept"))
    if experiments := config.experiments:
        effects += _on_experiments(experiments, states[experiments.name, experiments.revision])
    try:
        Stages(config, saved, spills=False)
    except StateError as error:
        effects.append(Effect(path, "refused", str(error)))
    return effects


def _on_experiments(experiments: Experiments, stored: dict[str, bytes]) -> Iterator[Effect]:
    """Each one's state is loaded as a run would load it."""
    judge = Judge(experiments)
    for name in experiments.listed if stored else ():
        subject, users = f"experiments.{name}", 0
        try:
            if name in stored:
                judge.load(name, stored[name])
                users = overall(typed(judge.updates(name)).cards).users
        except StateError as error:
            yield Effect(subject, "refused", " ".join(str(error).replace(f"{subject}: ", "").splitlines()))
            continue
        if users:
            yield Effect(subject, "keeps", f"{count(users, 'user')} counted")
        else:
            yield Effect(subject, "starts afresh", "with the users whose windows close from now on")
