"""Work on several MPI ranks, with no knowledge of the physics.

- `communicator`: every message between ranks. Start here.
- `error_check`: how an exception on one rank reaches all, and the rules for collective code.
- `team_pool`: teams of ranks that take separate solves.
- `partition`, `argmax`, `tsqr`: shares of rows, their largest entries, and their QR factorisation.
- `launch`, `launcher`, `resources`, `threads`: how a process was started, and what it may use.
"""
