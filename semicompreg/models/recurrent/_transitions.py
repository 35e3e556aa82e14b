"""The two hazards of the model. An event leads from being alive back to being alive."""

from semicompreg._states import StateGraph

ROUTES = {"event": "recurrent events", "death": "the terminal event"}
#: Their numbers, which are also those of the states that they lead to.
OF_EVENTS, OF_DEATH = range(2)
ALIVE, DEAD = range(2)


def recurrent_graph(gap_time: bool) -> StateGraph:
    return StateGraph(
        states=["alive", "dead"],
        pairs=[(ALIVE, ALIVE), (ALIVE, DEAD)],
        names=list(ROUTES),
        resets=[gap_time, False],
    )
