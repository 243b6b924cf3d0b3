"""A server of OpenAI's API for one loaded model.

A request enters at `app`, and is parsed by `bodies` and `protocol`. It waits in `request_queue`
until `batching` gives it to the engine, and leaves through `answers`.

transformers' own server does not suit: it loads models itself, by the name in a request and in
other processes, and has no API key.
"""
