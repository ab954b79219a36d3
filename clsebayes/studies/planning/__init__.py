"""What a study is to do, checked before any work: its scenarios, methods and study file."""
