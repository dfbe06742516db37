"""`stopwise dashboard`."""

import logging
import signal
from contextlib import closing, suppress

import click

from stopwise.pipeline.cli.errors import Failure
from stopwise.pipeline.cli.shared import (
    bootstrap_option,
    explained,
    kafka_config,
    log_to_stderr,
    on_stop_signals,
    read_token,
    token_option,
)


@click.command()
@click.argument("config_path", metavar="CONFIG")
@bootstrap_option
@click.option(
    "--listen",
    metavar="HOST:PORT",
    default="127.0.0.1:9465",
    show_default=True,
    envvar="STOPWISE_DASHBOARD_LISTEN",
    show_envvar=True,
    help="Where to answer. Port 0 picks a free one.",
)
@token_option
def dashboard(config_path: str, bootstrap: str | None, listen: str, token_file: str | None) -> None:
    """Show all workers' results on a live page.

    It also has a JSON API, and gates for rollouts.
    """
    config, token = kafka_config(config_path, bootstrap, listen), read_token(token_file)
    from stopwise.pipeline.views.board.board import Board
    from stopwise.pipeline.views.board.follow import Follower
    from stopwise.pipeline.views.board.letters import RecentLetters
    from stopwise.pipeline.views.dashboard import App, is_loopback
    from stopwise.pipeline.views.gates.topic import StoredStarts
    from stopwise.pipeline.views.server import bind, serving

    try:
        listener = bind(config.http.listen)
    except (OSError, UnicodeError) as error:
        raise Failure(f"cannot listen on {listen}: {error}; choose another place with --listen") from None
    board, local = Board(config.monitors), is_loopback(listener.getsockname()[0])
    on_stop_signals(signal.default_int_handler)
    log_to_stderr()
    log = logging.getLogger("stopwise.dashboard")
    starts, letters = StoredStarts(config.kafka), RecentLetters()
    app = App(board, config.kafka.group, token, local, starts, config.guardrails, letters)
    with explained(), suppress(KeyboardInterrupt), closing(starts), serving(app, listener) as url:
        log.info("The dashboard is at %s/", url)
        if token is None and not local:
            log.warning("There is no token, so anyone who can reach this address can read every result")
        with letters.following(config.kafka):
            for _ in Follower(config.kafka, board).steps():
                pass
