"""OpenAI's Files and Batch APIs, served by one worker process. `worker.py` is the way in."""
