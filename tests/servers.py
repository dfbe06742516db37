"""`make servers`: download Kafka and the schema registry, which a test would else do while others wait."""

import sys

from tests.broker.local import NoBroker, class_path
from tests.events.apicurio import registry_jar

if __name__ == "__main__":
    try:
        class_path()
        registry_jar()
    except NoBroker as error:  # the tests that need them will say so too
        print(f"warning: {error}", file=sys.stderr)
